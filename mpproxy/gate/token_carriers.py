"""The two ways for a token to travel: in the host name, or in a cookie. No I/O."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence

from mpproxy.config.schema.site import Site
from mpproxy.core.base.units import SECOND
from mpproxy.gate.redirect_loops import RedirectLoops
from mpproxy.http import cookies
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.messages import Request
from mpproxy.http.replies import Reply, error_response, redirect
from mpproxy.http.virtual_hosts import HostMatch

_MOST_COOKIELESS_HOPS = 2  # Redirects after which a client with no cookie gets an error page.
_MARK = re.compile(rb"[?&]mpproxy_hop=([1-9])\Z")  # The cookie carrier's count of tries.


class ChallengeAttempt:
    """One try at giving a client a token."""

    def __init__(
        self,
        request: Request,
        vhost: HostMatch,
        client: ClientInfo,
        now_s: int,
        hops: int,
        path: bytes,
    ) -> None:
        self.request = request
        self.vhost = vhost
        self.client = client
        self.now_s = now_s
        self.hops = hops  # The number of tries that came directly before this one.
        self.path = path  # Where the client goes with the token.

    @property
    def home(self) -> bytes:
        return home(self.vhost, self.client)


def home(vhost: HostMatch, client: ClientInfo) -> bytes:
    """Returns the scheme, host and port that the client asked for.

    A redirect must begin with these, or a path that starts with // would name another host.
    """
    return b"%b://%b%b" % (client.scheme, vhost.name, vhost.port)


def path_of(request: Request) -> bytes:
    """Returns the request's path and query, for a redirect. The target `*` becomes `/`."""
    return request.target if request.target != b"*" else b"/"


def marked(path: bytes, hops: int) -> bytes:
    """Returns the path with a count of redirects at the end of its query."""
    return path + b"%bmpproxy_hop=%d" % (b"&" if b"?" in path else b"?", hops)


def unmarked(url: bytes) -> bytes:
    """Returns the URL without the `mpproxy_hop` parameter that the cookie carrier adds."""
    if b"mpproxy_hop=" not in url:
        return url
    mark = _MARK.search(url, max(len(url) - 16, 0))
    # In a path, the same text is part of the path that blocks and routes have been matched with.
    return url[: mark.start()] if mark and b"?" in url else url


class Carrier(ABC):
    """Delivers tokens to clients, and finds them again in requests."""

    #: Whether a client that is given a token must go to another host with it.
    changes_host: bool

    def __init__(self, site: Site, loops: RedirectLoops) -> None:
        self.loops = loops
        self._lifetime_s = site.redirect.lifetime // SECOND

    @abstractmethod
    def presented(self, request: Request, vhost: HostMatch, client: ClientInfo) -> Sequence[str]:
        """Returns the tokens that the request carries, not yet verified."""

    @abstractmethod
    def attempt(
        self, request: Request, vhost: HostMatch, client: ClientInfo, now_s: int
    ) -> ChallengeAttempt | Reply:
        """Begins a try for a request with no valid token, or returns the reply to send instead."""

    @abstractmethod
    def grant(self, attempt: ChallengeAttempt, token: str) -> tuple[bytes, bytes]:
        """Returns the Location and the other header lines of a redirect that gives the token."""

    def restore(self, request: Request, vhost: HostMatch, client: ClientInfo) -> Reply | None:
        """Undoes what our redirect did to a request, or returns a redirect that undoes it."""
        return None


class HostCarrier(Carrier):
    """Carries the token as the first label of the host name."""

    changes_host = True

    def presented(self, request: Request, vhost: HostMatch, client: ClientInfo) -> Sequence[str]:
        return (vhost.token,) if vhost.token else ()

    def attempt(
        self, request: Request, vhost: HostMatch, client: ClientInfo, now_s: int
    ) -> ChallengeAttempt:
        hops = self.loops.hops(vhost.token, now_s) if vhost.token else 0
        return ChallengeAttempt(request, vhost, client, now_s, hops, path_of(request))

    def grant(self, attempt: ChallengeAttempt, token: str) -> tuple[bytes, bytes]:
        parts = attempt.client.scheme, token.encode(), attempt.vhost.authority, attempt.path
        return b"%b://%b.%b%b" % parts, b""


class CookieCarrier(Carrier):
    """Carries the token in a cookie.

    A client that keeps no cookies would be redirected for ever. So the redirect counts its tries in
    an `mpproxy_hop` parameter at the end of the URL, which the origin never sees.
    """

    changes_host = False

    def presented(self, request: Request, vhost: HostMatch, client: ClientInfo) -> Sequence[str]:
        name = cookies.TOKEN[client.scheme]
        return () if vhost.token else request.headers.cookie_values(name)

    def attempt(
        self, request: Request, vhost: HostMatch, client: ClientInfo, now_s: int
    ) -> ChallengeAttempt | Reply:
        path = path_of(request)
        if vhost.token:  # A link from when the site had the other carrier.
            return redirect(request.method, b"%b://%b%b" % (client.scheme, vhost.authority, path))
        held = self.presented(request, vhost, client)
        clean = unmarked(path)
        hops = int(path[-1:]) if clean != path else 0
        if held:
            hops = max(hops, self.loops.hops(held[-1], now_s))
        elif hops:
            visit = client.sender.key + vhost.name + clean
            was_refused = self.loops.take_refusal(visit, now_s)
            if hops >= _MOST_COOKIELESS_HOPS:
                if not was_refused:
                    self.loops.note_refusal(visit, now_s)
                    return error_response("cookies_refused")
                hops = 0  # The error page is being reloaded, and cookies may be allowed by now.
        # A browser that has sent our cookie evidently keeps cookies, so its URL needs no count.
        if not (held and _shows_its_url(request)):
            clean = marked(clean, hops + 1)
        return ChallengeAttempt(request, vhost, client, now_s, hops, clean)

    def grant(self, attempt: ChallengeAttempt, token: str) -> tuple[bytes, bytes]:
        return attempt.home + attempt.path, self.line(attempt.client.scheme, token)

    def line(self, scheme: bytes, token: str) -> bytes:
        """Returns the header line that sets the cookie."""
        # The token grants nothing that another site could misuse, so it may go with cross-site
        # requests. A browser that blocks third-party cookies still keeps a partitioned one.
        cross_site = "; Secure; SameSite=None; Partitioned" if scheme == b"https" else ""
        name = cookies.TOKEN[scheme]
        age_s = 2 * self._lifetime_s + 60
        cookie = f"Set-Cookie: {name}={token}; Path=/; Max-Age={age_s}; HttpOnly{cross_site}\r\n"
        return cookie.encode()

    def restore(self, request: Request, vhost: HostMatch, client: ClientInfo) -> Reply | None:
        if (clean := unmarked(request.target)) == request.target:
            return None
        request.target = clean
        # Redirect once more, to take the parameter out of the browser's address bar too.
        if request.method == "GET" and _shows_its_url(request):
            return redirect("GET", home(vhost, client) + clean)
        return None


def _shows_its_url(request: Request) -> bool:
    return "Upgrade-Insecure-Requests" in request.headers  # Browsers send it only on navigations.


CARRIERS: dict[str, type[HostCarrier | CookieCarrier]] = {
    "host": HostCarrier,
    "cookie": CookieCarrier,
}
