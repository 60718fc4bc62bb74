"""What the relay changes in a head. Every other field passes as it came. No I/O."""

from string import ascii_lowercase, ascii_uppercase

from multidict import CIMultiDictProxy

from mpproxy.gate.token_carriers import unmarked
from mpproxy.http import cookies
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.fields import CHUNKS, UPGRADE
from mpproxy.http.h1_parser import CHUNKED, Request, ResponseHead, encode
from mpproxy.http.virtual_hosts import HostMatch, VirtualHosts

# To CGI and its heirs, X_Forwarded_For and X-Forwarded-For are one field.
_FOLD = bytes.maketrans(f"{ascii_uppercase}_".encode(), f"{ascii_lowercase}-".encode())
_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection te transfer-encoding upgrade "
    b"proxy-authenticate proxy-authorization".split()
)
# These we write ourselves, or they could hold a token, or they are for us alone.
_REPLACED = _HOP_BY_HOP | frozenset(
    b"host forwarded x-forwarded-for x-forwarded-proto x-forwarded-host x-forwarded-server "
    b"x-pseudonym".split()
)
_FOR_PROXIES_TO_SAY = b"x-forwarded-", b"x-real-ip"
_MAPPED_TO_ORIGIN = frozenset((b"cookie", b"origin", b"referer", b"destination"))
_MAPPED_TO_CLIENT = frozenset(
    (b"set-cookie", b"location", b"content-location", b"refresh", b"access-control-allow-origin")
)


class HeaderRewriter:
    """The heads of one exchange."""

    __slots__ = ("_names", "_page_origin", "client", "request", "vhost")

    def __init__(
        self, names: VirtualHosts, request: Request, vhost: HostMatch, client: ClientInfo
    ) -> None:
        self.request, self.vhost, self.client, self._names = request, vhost, client, names
        self._page_origin = b""

    def to_origin(self, own_fields: bytes) -> bytes:
        request, client = self.request, self.client
        dropped, not_theirs = _REPLACED, () if client.trusted else _FOR_PROXIES_TO_SAY
        if "Connection" in request.headers:
            dropped = _with_options(dropped, request.headers)
        start = request.method.encode(), request.target, self.vhost.authority
        lines = [b"%b %b HTTP/1.1\r\nHost: %b\r\n" % start]
        for name, value in request.fields:
            key = name.translate(_FOLD)
            if key in dropped or key.startswith(not_theirs):
                continue
            if key == b"content-length" and b"_" in name:
                continue
            if key in _MAPPED_TO_ORIGIN and value and not (value := self._inward(key, value)):
                continue
            lines += name, b": ", value, b"\r\n"
        if request.length == CHUNKED:
            lines.append(CHUNKS)
        elif request.upgrade:
            lines.append(UPGRADE % request.upgrade)
        lines += own_fields, b"X-Forwarded-For: ", client.forwarded_for
        lines += b"\r\nX-Forwarded-Proto: ", client.scheme, b"\r\n\r\n"
        return b"".join(lines)

    def to_client(self, response: ResponseHead, own_fields: bytes) -> bytes:
        if response.relayed:
            return response.relayed + own_fields + b"\r\n"
        dropped, is_personal = _with_options(_HOP_BY_HOP, response.headers), False
        lines = [b"HTTP/1.1 %d %b" % (response.status, response.reason)]
        for field in response.fields:
            if (key := field[0].lower()) in dropped:
                continue
            if key in _MAPPED_TO_CLIENT:
                field, is_personal = (field[0], self._outward(key, field[1])), True
            lines.append(b": ".join(field))
        lines.append(b"")
        head = b"\r\n".join(lines)
        if not is_personal:
            response.relayed = head
        return head + own_fields + b"\r\n"

    def would_loop(self, response: ResponseHead) -> bool:
        """Whether the origin sends this very request to one of the site's aliases."""
        if response.status not in (301, 302, 303, 307, 308) or "Set-Cookie" in response.headers:
            return False
        location, vhost = encode(response.headers.get("Location", "")), self.vhost
        there = self._names.site_of(location)
        if not there or there.name == vhost.site.host.encode():
            return False
        here = b"%b://%b%b%b" % (self.client.scheme, vhost.name, vhost.port, self.request.target)
        return self.request.method == "GET" and self._outward(b"location", location) == here

    def _inward(self, key: bytes, value: bytes) -> bytes:
        if key == b"cookie":
            return cookies.without_ours(value)
        mapped = self._names.for_origin(value, self.vhost)
        if key == b"origin":
            self._page_origin = value if mapped != value else b""
        return unmarked(mapped)

    def _outward(self, key: bytes, value: bytes) -> bytes:
        names, vhost = self._names, self.vhost
        if key == b"set-cookie":
            return cookies.with_domain(value, vhost.cookie_domain) if vhost.cookie_domain else value
        if key == b"access-control-allow-origin":
            allowed = self._page_origin and value == names.for_origin(self._page_origin, vhost)
            return self._page_origin if allowed else value
        start = value.find(b"=") + 1 if key == b"refresh" else 0  # As in "5; url=...".
        return value[:start] + names.for_client(value[start:], vhost, self.client.scheme)


def hop_by_hop(headers: CIMultiDictProxy[str]) -> frozenset[bytes]:
    return _with_options(_HOP_BY_HOP, headers)


def _with_options(dropped: frozenset[bytes], headers: CIMultiDictProxy[str]) -> frozenset[bytes]:
    """Adds the fields that Connection says are for this hop alone."""
    options = ",".join(headers.getall("Connection", ())).lower()
    if options in ("", "keep-alive", "close"):
        return dropped
    # Without its length, a body would be read by the next hop as another message.
    named = {encode(option.strip()).translate(_FOLD) for option in options.split(",")}
    return dropped | named - {b"content-length"}
