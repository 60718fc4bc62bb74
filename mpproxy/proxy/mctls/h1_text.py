"""Writes the heads and bodies that an mcTLS session has verified as HTTP/1.1. No I/O."""

from collections.abc import Iterable

from mpproxy.auth.mctls import parts
from mpproxy.auth.mctls.parts import Field
from mpproxy.auth.mctls.session import Head, Piece


def head_lines(head: Head, without: bytes = b"") -> bytes:
    """Returns a head's header lines, leaving out pseudo-fields and the field named `without`.

    If the mbox changed any parts, an Mpproxy-Changed line names them.
    """
    fields = [(n, value) for n, value in head.fields if n[:1] != b":" and n.lower() != without]
    if head.changed:
        fields.append((parts.MARK, ", ".join(map(parts.spell, head.changed)).encode()))
    return _lines(fields)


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
        text = b"%x\r\n%b\r\n" % (len(piece.data), piece.data) if piece.data else b""
        if not piece.is_last:
            return text
        mark = [(parts.MARK, b"body")] * self._is_changed
        return text + b"0\r\n%b\r\n" % _lines([*piece.trailers, *mark])


def _lines(fields: Iterable[Field]) -> bytes:
    return b"".join(b"%b: %b\r\n" % field for field in fields)
