"""`redirect: {when: auto}`, in which a token is a priority and never a condition. No I/O.

A client that has finished a TCP handshake has shown that its address is real. So nobody needs a
token, and the only client that is sent to get one is a browser that an overload would keep waiting.
"""

from collections.abc import Callable

from mpproxy.auth.tokens import Proof
from mpproxy.gate.challenges import Issuer
from mpproxy.gate.exemptions import Exemptions
from mpproxy.gate.token_carriers import ChallengeAttempt, marked, path_of, unmarked
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.messages import Request, encode
from mpproxy.http.replies import Reply
from mpproxy.http.virtual_hosts import HostMatch, VirtualHosts
from mpproxy.state.expiring_table import ExpiringTable

_COOKIELESS_S = 3600  # A browser that has come back with no cookie is left alone for this long.


class OptionalTokens:
    """Decides whether to redirect a request that has no valid token."""

    def __init__(
        self,
        hosts: VirtualHosts,
        issuer: Issuer,
        exemptions: Exemptions,
        cookieless: ExpiringTable,
        is_mbox_or_link_full: Callable[[], bool],
    ) -> None:
        self._hosts = hosts
        self._issuer = issuer
        self._uses_cookie = not issuer.carrier.changes_host
        self._exemptions = exemptions
        self._cookieless = cookieless
        self._is_full = is_mbox_or_link_full

    def redirect_for(
        self,
        request: Request,
        vhost: HostMatch,
        client: ClientInfo,
        now_s: int,
        is_overloaded: bool,
    ) -> Reply | None:
        """Returns the redirect that gives a token, or None to let the request go on without one.

        `is_overloaded` is about the origins that the request is for.
        """
        if (
            b"mpproxy_hop=" in request.target
            and (clean := unmarked(request.target)) != request.target
        ):
            # It has been redirected once, and that did not help.
            request.target = clean
            if "Cookie" not in request.headers:
                self._cookieless.put(_browser(request, vhost, client), now_s + _COOKIELESS_S)
            return None
        if request.method != "GET" or not (is_overloaded or self._is_full()):
            return None
        if not self._is_top_level(request, vhost) or not self._may_gain(
            request, vhost, client, now_s
        ):
            return None
        path = marked(path_of(request), 1) if self._uses_cookie else path_of(request)
        attempt = ChallengeAttempt(request, vhost, client, now_s, 1, path)
        return self._issuer.grant(attempt, Proof.REDIRECT)

    def _is_top_level(self, request: Request, vhost: HostMatch) -> bool:
        """Whether a browser is loading this URL into a tab, and not into a frame or a cache."""
        headers = request.headers
        if request.length or request.upgrade or "Sec-Purpose" in headers or "Purpose" in headers:
            return False
        if mode := headers.get("Sec-Fetch-Mode"):
            return mode == "navigate" and headers.get("Sec-Fetch-Dest", "document") == "document"
        # Over plain HTTP a browser says less, and another site's frame looks like its link.
        if referer := headers.get("Referer"):
            source = self._hosts.site_of(encode(referer))
            if not source or source.number != vhost.number:
                return False
        return "Upgrade-Insecure-Requests" in headers

    def _may_gain(self, request: Request, vhost: HostMatch, client: ClientInfo, now_s: int) -> bool:
        """Whether the browser is likely to come back from the redirect with a valid token."""
        if self._exemptions.cover(request, client.address) or (self._uses_cookie and vhost.token):
            return False
        held = self._issuer.carrier.presented(request, vhost, client)
        if any(self._issuer.carrier.loops.hops(token, now_s) > 1 for token in held):
            return False  # Its address has changed within seconds of its last redirect.
        if "Cookie" in request.headers:
            return True
        return self._cookieless.get(_browser(request, vhost, client), now_s) is None


def _browser(request: Request, vhost: HostMatch, client: ClientInfo) -> bytes:
    return b" ".join((client.sender.key, vhost.name, encode(request.headers.get("User-Agent", ""))))
