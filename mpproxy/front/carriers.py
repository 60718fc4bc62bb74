"""The two ways for a token to travel: in the host name, or in a cookie. No I/O."""

import re
from abc import ABC, abstractmethod

from mpproxy.auth.tokens import Tokens, hops_so_far
from mpproxy.config.site import Site
from mpproxy.core.units import SECOND
from mpproxy.front import cookies
from mpproxy.front.clients import Client
from mpproxy.front.heads import Request, encode
from mpproxy.front.names import Names, Visit
from mpproxy.front.replies import Reply, page, redirect

MOST_HOPS = 6  # Under the 10 redirects at which many clients give up.
_MOST_COOKIELESS_HOPS = 2
_VOUCHER_S = 30
_MARK = re.compile(rb"[?&]mpproxy_hop=([1-9])\Z")


def unmarked(url: bytes) -> bytes:
    """Without what the cookie carrier added."""
    mark = _MARK.search(url, max(len(url) - 16, 0))
    return url[: mark.start()] if mark else url


class Carrier(ABC):
    def __init__(self, site: Site, tokens: Tokens, names: Names) -> None:
        self._host, self._tokens, self._names = site.host, tokens, names
        self._lifetime_s = site.redirect.lifetime // SECOND

    @abstractmethod
    def proves(self, request: Request, visit: Visit, client: Client, now_s: int) -> bool: ...

    @abstractmethod
    def challenge(self, request: Request, visit: Visit, client: Client, now_s: int) -> Reply:
        """Gives the client a token, unless that has been tried too often."""

    @abstractmethod
    def restore(self, request: Request, visit: Visit, client: Client, now_s: int) -> Reply | None:
        """Undoes what our redirect did to a request, or has the client undo it."""


class HostCarrier(Carrier):
    """A browser that follows a redirect to another host says `Origin: null`, which fails an
    origin's CSRF check. So where the form was the site's own, our redirect vouches for that in a
    short-lived cookie, which a browser does not send on another site's behalf.
    """

    def proves(self, request: Request, visit: Visit, client: Client, now_s: int) -> bool:
        return self._tokens.expiry_s(visit.token, self._host, client.sender) > now_s

    def challenge(self, request: Request, visit: Visit, client: Client, now_s: int) -> Reply:
        hops = hops_so_far(visit.token, now_s, self._lifetime_s) if visit.token else 0
        if hops >= MOST_HOPS:
            return page("address_changes")
        token = self._tokens.issue(self._host, client.sender, now_s, self._lifetime_s, hops)
        location = b"%b://%b.%b%b" % (
            client.scheme,
            token.encode(),
            visit.authority,
            _path(request),
        )
        if "Origin" not in request.headers:
            return redirect(request.method, location)
        if not self._is_own_form(request, visit, client):
            return redirect(request.method, location, _cors(request))
        voucher = self._tokens.issue(self._scope(request), client.sender, now_s, _VOUCHER_S)
        cookie = (
            f"Set-Cookie: {cookies.VOUCHER}={voucher}; Domain={self._host}; Path=/; "
            f"Max-Age={_VOUCHER_S}; HttpOnly; SameSite=Strict\r\n"
        )
        return redirect(request.method, location, cookie.encode() + _cors(request))

    def restore(self, request: Request, visit: Visit, client: Client, now_s: int) -> None:
        if request.headers.get("Origin") != "null":
            return
        for voucher in cookies.values(request, cookies.VOUCHER):
            if self._tokens.expiry_s(voucher, self._scope(request), client.sender) > now_s:
                restored = {
                    b"origin": b"%b://%b" % (client.scheme, visit.authority),
                    b"sec-fetch-site": b"same-origin",
                }
                request.fields = tuple((n, restored.get(n.lower(), v)) for n, v in request.fields)

    def _is_own_form(self, request: Request, visit: Visit, client: Client) -> bool:
        origin = encode(request.headers["Origin"])
        return self._names.for_origin(origin, visit) == b"%b://%b" % (
            client.scheme,
            visit.authority,
        )

    def _scope(self, request: Request) -> str:
        """What a voucher is for. No site has a space in its name, so it cannot pass as a token."""
        return f"{self._host} origin {request.target[:256].hex()}"


class CookieCarrier(Carrier):
    """A client that keeps no cookies would come back just as it came, for ever. So the redirect
    counts its tries in a mark at the end of the URL, which the origin never sees.
    """

    def proves(self, request: Request, visit: Visit, client: Client, now_s: int) -> bool:
        for token in cookies.values(request, cookies.TOKEN[client.scheme]):
            if self._tokens.expiry_s(token, self._host, client.sender) > now_s:
                return not visit.token
        return False

    def challenge(self, request: Request, visit: Visit, client: Client, now_s: int) -> Reply:
        path = _path(request)
        if visit.token:  # A link from when the site had the other carrier.
            return redirect(request.method, b"%b://%b%b" % (client.scheme, visit.authority, path))
        name, clean = cookies.TOKEN[client.scheme], unmarked(path)
        held = cookies.values(request, name)
        hops = int(path[-1:]) if clean != path else 0
        if held:
            hops = max(hops, hops_so_far(held[-1], now_s, self._lifetime_s))
        if hops >= (MOST_HOPS if held else _MOST_COOKIELESS_HOPS):
            return page("address_changes" if held else "cookies_refused")
        if not (held and _is_navigation(request)):  # A browser that sends cookies keeps them.
            clean += b"%bmpproxy_hop=%d" % (b"&" if b"?" in clean else b"?", hops + 1)
        token = self._tokens.issue(self._host, client.sender, now_s, self._lifetime_s, hops)
        # It grants nothing that another site could misuse, so it may go with every request.
        reach = "; Secure; SameSite=None" if client.scheme == b"https" else ""
        age_s = 2 * self._lifetime_s + 60
        cookie = f"Set-Cookie: {name}={token}; Path=/; Max-Age={age_s}; HttpOnly{reach}\r\n"
        return redirect(
            request.method, _here(visit, client, clean), cookie.encode() + _cors(request)
        )

    def restore(self, request: Request, visit: Visit, client: Client, now_s: int) -> Reply | None:
        if (clean := unmarked(request.target)) == request.target:
            return None
        request.target = clean
        if request.method == "GET" and _is_navigation(request):  # Out of the address bar too.
            return redirect("GET", _here(visit, client, clean))
        return None


def _path(request: Request) -> bytes:
    return request.target if request.target != b"*" else b"/"


def _here(visit: Visit, client: Client, path: bytes) -> bytes:
    """Absolute, or a path that starts with // would name another host."""
    return b"%b://%b%b%b" % (client.scheme, visit.name, visit.port, path)


def _cors(request: Request) -> bytes:
    """Lets a script follow the redirect. Whether it may read the page is still for the origin."""
    if not (origin := request.headers.get("Origin")):
        return b""
    allowed = b"Access-Control-Allow-Origin: %b\r\nAccess-Control-Allow-Credentials: true\r\n"
    return allowed % encode(origin)


def _is_navigation(request: Request) -> bool:
    return "Upgrade-Insecure-Requests" in request.headers  # Browsers send it with nothing else.


CARRIERS: dict[str, type[HostCarrier | CookieCarrier]] = {
    "host": HostCarrier,
    "cookie": CookieCarrier,
}
