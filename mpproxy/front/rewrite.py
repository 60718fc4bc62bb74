"""What the relay changes in a head. Every other field passes as it came."""

from multidict import CIMultiDictProxy

from mpproxy.front.gate import Client, Pass
from mpproxy.front.heads import CHUNKED, Request, Response, encode

_HOP_BY_HOP = frozenset(
    (b"connection", b"keep-alive", b"proxy-connection", b"te", b"transfer-encoding", b"upgrade")
)
_OURS = frozenset((b"host", b"x-forwarded-for", b"x-forwarded-proto"))
_CHUNKED = b"Transfer-Encoding: chunked\r\n"


def to_origin(request: Request, client: Client, leave: Pass) -> bytes:
    dropped = _hop_by_hop(request.headers) | _OURS
    lines = [
        b"%b %b HTTP/1.1\r\nHost: %b\r\n"
        % (request.method.encode(), request.target, leave.authority)
    ]
    lines += [b"%b: %b\r\n" % field for field in request.fields if field[0].lower() not in dropped]
    lines.append(
        b"X-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\n"
        % (client.address.encode(), client.scheme)
    )
    if request.length == CHUNKED:
        lines.append(_CHUNKED)
    lines.append(b"\r\n")
    return b"".join(lines)


def to_client(response: Response, connection: bytes, *, chunk: bool) -> bytes:
    dropped = _hop_by_hop(response.headers)
    lines = [b"HTTP/1.1 %d %b\r\n" % (response.status, response.reason)]
    lines += [b"%b: %b\r\n" % field for field in response.fields if field[0].lower() not in dropped]
    lines += (_CHUNKED if chunk else b"", connection, b"\r\n")
    return b"".join(lines)


def connection_field(request: Request, keep_alive: bool) -> bytes:
    if not keep_alive:
        return b"Connection: close\r\n"
    return b"" if request.modern else b"Connection: keep-alive\r\n"


def _hop_by_hop(headers: CIMultiDictProxy[str]) -> frozenset[bytes]:
    options = ",".join(headers.getall("Connection", ())).lower()
    if options in ("", "keep-alive", "close"):
        return _HOP_BY_HOP
    # Without its length, a body would be read by the next hop as another message.
    named = {encode(option.strip()) for option in options.split(",")} - {b"content-length"}
    return _HOP_BY_HOP | named
