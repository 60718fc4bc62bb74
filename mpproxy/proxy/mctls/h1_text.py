"""What a session has verified, as HTTP/1.1. No I/O."""

from collections.abc import Iterable

from mpproxy.auth.mctls import parts
from mpproxy.auth.mctls.parts import Field
from mpproxy.auth.mctls.session import Head, Piece


def head_lines(head: Head, without: bytes = b"") -> bytes:
    fields = [(n, value) for n, value in head.fields if n[:1] != b":" and n.lower() != without]
    if head.changed:
        fields.append((parts.MARK, ", ".join(map(parts.spell, head.changed)).encode()))
    return _lines(fields)


def fields_in(lines: bytes) -> list[Field]:
    pairs = (line.partition(b":") for line in lines.splitlines())
    return [(name, value.strip()) for name, _, value in pairs]


class BodyText:
    def __init__(self, is_chunked: bool) -> None:
        self._is_chunked, self._is_changed = is_chunked, False

    def spell(self, piece: Piece) -> bytes:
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
