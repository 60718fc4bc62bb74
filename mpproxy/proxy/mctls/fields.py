"""Converts between an mcTLS session's fields and the front end's heads. No I/O."""

from collections.abc import Iterable

from mpproxy.auth.mctls import parts
from mpproxy.auth.mctls.parts import Field
from mpproxy.auth.mctls.session import Head, Piece
from mpproxy.http.codec import Headers, make_request
from mpproxy.http.messages import BadHead, Request


def request_of(method: bytes, target: bytes, fields: Iterable[Field], length: int) -> Request:
    """Makes a request for the host that its Host field names. Raises `BadHead`."""
    request = make_request(method, target, b"", Headers(fields), length)
    if (host := request.headers.get("Host")) is None:
        raise BadHead
    request.authority = host
    return request


def headers_of(head: Head) -> list[Field]:
    """Leaves out pseudo-fields. If the mbox changed any parts, Mpproxy-Changed names them."""
    fields = [field for field in head.fields if field[0][:1] != b":"]
    if head.changed:
        fields.append((parts.MARK, ", ".join(map(parts.spell, head.changed)).encode()))
    return fields


def trailers_of(piece: Piece, is_changed: bool) -> list[Field]:
    """If the mbox changed any of the body, an Mpproxy-Changed trailer says so."""
    return [*piece.trailers, *[(parts.MARK, b"body")] * is_changed]


def fields_in(lines: bytes) -> list[Field]:
    """Splits the header lines that a `Downstream` is given, or a `Body`'s trailers."""
    pairs = (line.partition(b":") for line in lines.splitlines())
    return [(name, value.strip(b" \t")) for name, _, value in pairs]
