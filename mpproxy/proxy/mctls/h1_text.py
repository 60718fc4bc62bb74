"""Writes the heads and bodies that an mcTLS session has verified as HTTP/1.1. No I/O."""

from collections.abc import Iterable

from mpproxy.auth.mctls import parts
from mpproxy.auth.mctls.parts import Field
from mpproxy.auth.mctls.session import Head, Piece
from mpproxy.http.codec import chunk


def head_lines(head: Head, without: bytes = b"") -> bytes:
    """Returns a head's header lines, leaving out pseudo-fields and the field named `without`.

    If the mbox changed any parts, an Mpproxy-Changed line names them.
    """
    fields = [(n, value) for n, value in head.fields if n[:1] != b":" and n.lower() != without]
    if head.changed:
        fields.append((parts.MARK, ", ".join(map(parts.spell, head.changed)).encode()))
    return _lines(fields)


def trailer_lines(piece: Piece, is_changed: bool) -> bytes:
    """Returns a body's trailers. If the mbox changed the body, an Mpproxy-Changed line says so."""
    return _lines([*piece.trailers, *[(parts.MARK, b"body")] * is_changed])


def fields_in(lines: bytes) -> list[Field]:
    """Parses header lines into names and values."""
    pairs = (line.partition(b":") for line in lines.splitlines())
    return [(name, value.strip()) for name, _, value in pairs]


class BodyText:
    """Frames one body for HTTP/1.1."""

    def __init__(self, is_chunked: bool) -> None:
        self._is_chunked = is_chunked
        self._is_changed = False

    def spell(self, piece: Piece) -> bytes:
        """Returns the piece as HTTP/1.1.

        A chunked body that the mbox changed ends with an Mpproxy-Changed trailer.
        """
        if not self._is_chunked:
            return piece.data
        self._is_changed |= piece.is_changed
        return chunk(piece.data, piece.is_last, trailer_lines(piece, self._is_changed))


def _lines(fields: Iterable[Field]) -> bytes:
    return b"".join(b"%b: %b\r\n" % field for field in fields)
