"""Rewrites the heads that are relayed. Fields that are not named here pass unchanged. No I/O."""

from functools import lru_cache

from mpproxy.gate.token_carriers import unmarked
from mpproxy.http import cookies
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.codec import FieldRules, Headers, connection_options
from mpproxy.http.messages import Request, ResponseHead, encode
from mpproxy.http.virtual_hosts import HostMatch, VirtualHosts
from mpproxy.proxy.upstream.header_edits import HeaderEditor
from mpproxy.proxy.upstream.upstream import OriginHead

_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection te transfer-encoding upgrade "
    b"proxy-authenticate proxy-authorization".split()
)
# Request fields that are dropped: we write them ourselves, or they could hold a token, or they are
# meant for the mbox alone.
_REPLACED = _HOP_BY_HOP | frozenset(
    b"host forwarded x-forwarded-for x-forwarded-proto x-forwarded-host x-forwarded-server "
    b"x-pseudonym x-mpproxy-member".split()
)
_FOR_THE_MBOX = _HOP_BY_HOP | {b"x-mpproxy-member"}  # Response fields that are dropped.
# The prefixes of request fields that only a trusted proxy may send.
_PROXY_ONLY = b"x-forwarded-", b"x-real-ip"
# Fields whose values are rewritten, in requests and in responses.
_MAPPED_TO_ORIGIN = frozenset((b"origin", b"referer", b"destination"))
_MAPPED_TO_CLIENT = frozenset(
    (b"set-cookie", b"location", b"content-location", b"refresh", b"access-control-allow-origin")
)
_TO_CLIENT = FieldRules(is_request=False, dropped=_FOR_THE_MBOX, rewritten=_MAPPED_TO_CLIENT)


@lru_cache(1024)
def _to_origin(is_trusted: bool, edited: frozenset[bytes]) -> FieldRules:
    """Returns the rules for a request, given the names of the fields that its route edits."""
    return FieldRules(
        is_request=True,
        dropped=_REPLACED | edited,
        dropped_prefixes=() if is_trusted else _PROXY_ONLY,
        rewritten=_MAPPED_TO_ORIGIN,
        dropped_cookies=cookies.OURS,
    )


_TO_ORIGIN = {is_trusted: _to_origin(is_trusted, frozenset()) for is_trusted in (False, True)}


class HeaderRewriter:
    """Rewrites the request's head and the response's head of one exchange."""

    __slots__ = ("_hosts", "_page_origin", "client", "request", "vhost")

    def __init__(
        self, hosts: VirtualHosts, request: Request, vhost: HostMatch, client: ClientInfo
    ) -> None:
        self.request = request
        self.vhost = vhost
        self.client = client
        self._hosts = hosts
        self._page_origin = b""  # The request's Origin as the client sent it, if we rewrote it.

    def to_origin(self, edits: HeaderEditor | None) -> OriginHead:
        request = self.request
        client = self.client
        rules = _TO_ORIGIN[client.trusted]
        host = self.vhost.authority
        last = b"X-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\n" % (
            client.forwarded_for,
            client.scheme,
        )
        if edits:
            rules = _to_origin(client.trusted, edits.dropped)
            host, last = self._edited(edits, host, last)
        return OriginHead(
            request, host, request.headers.lines(rules, self._value_for_origin) + last
        )

    def _edited(self, edits: HeaderEditor, host: bytes, last: bytes) -> tuple[bytes, bytes]:
        """Applies the operator's edits to the Host, and to the lines that we add."""
        ours = last.splitlines(keepends=True)
        lines = [line for line in ours if line.partition(b":")[0].lower() not in edits.dropped]
        for name, value in edits.fields(self.request, self.vhost, self.client):
            if name.lower() == b"host":
                host = value
            else:
                lines.append(b"%b: %b\r\n" % (name, value))
        return host, b"".join(lines)

    def to_client(self, response: ResponseHead) -> bytes:
        """Returns the response's header lines for the client."""
        return response.headers.lines(_TO_CLIENT, self._value_for_client)

    def would_loop(self, response: ResponseHead) -> bool:
        """Whether the response redirects to an alias, and once rewritten would lead back here."""
        if response.status not in (301, 302, 303, 307, 308) or "Set-Cookie" in response.headers:
            return False
        location = encode(response.headers.get("Location", ""))
        vhost = self.vhost
        url_host = self._hosts.site_of(location)
        if not url_host or url_host.name == url_host.host.encode():
            return False
        here = b"%b://%b%b%b" % (self.client.scheme, vhost.name, vhost.port, self.request.target)
        return (
            self.request.method == "GET" and self._value_for_client(b"location", location) == here
        )

    def _value_for_origin(self, key: bytes, value: bytes) -> bytes:
        mapped = self._hosts.for_origin(value, self.vhost)
        if key == b"origin":
            self._page_origin = value if mapped != value else b""
        return unmarked(mapped)

    def _value_for_client(self, key: bytes, value: bytes) -> bytes:
        hosts = self._hosts
        vhost = self.vhost
        if key == b"set-cookie":
            return cookies.with_domain(value, vhost.cookie_domain) if vhost.cookie_domain else value
        if key == b"access-control-allow-origin":
            allowed = self._page_origin and value == hosts.for_origin(self._page_origin, vhost)
            return self._page_origin if allowed else value
        start = value.find(b"=") + 1 if key == b"refresh" else 0  # As in "5; url=...".
        return value[:start] + hosts.for_client(value[start:], vhost, self.client.scheme)


def hop_by_hop(headers: Headers) -> frozenset[bytes]:
    """Returns the lower-case names of a message's hop-by-hop fields."""
    return _HOP_BY_HOP | connection_options(headers.getall("Connection"))
