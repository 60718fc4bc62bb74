"""What travels on each hop: frames, and the lists of strings in them."""

import struct
from enum import IntEnum
from typing import NamedTuple

from mpproxy.auth.mctls.errors import ContextError

#: The version is in the names that ALPN agrees on.
ALPN_CLIENT, ALPN_HOP, ALPN_INNER = "mpproxy-contexts/1", "mpproxy-hop/1", "mpproxy-inner/1"

SESSION_ID_BYTES = 16
MOST_DATA_BYTES = 64 * 1024  # Four TLS records.
MOST_HEAD_BYTES = 96 * 1024  # Over the front end's default limit, with room for framing.
MOST_BYTES = 128 * 1024
MOST_EARLY_BYTES = 16 * 1024  # Before the sender is proved.
_MOST_STRINGS = 1024
_HEADER = struct.Struct("!II")  # The kind in the first byte, and the length. Then the number.
HEADER_BYTES = _HEADER.size


class FrameKind(IntEnum):
    # Between neighbours, with no number.
    POLICY = 1
    KNOCK = 2
    REPLY = 3
    OPEN = 4
    GO = 5
    # From end to end, numbered from 1 in each direction.
    HANDSHAKE = 16
    PART = 17
    # The same, and sealed in the inner session.
    CONFIRM = 32
    HEAD = 33  # A body follows.
    WHOLE = 34  # None does.
    SWITCH = 35  # A 101. A body follows in each direction.
    DATA = 36
    END = 37
    ALERT = 38


HEADS = FrameKind.HEAD, FrameKind.WHOLE, FrameKind.SWITCH
_KINDS = {kind.value: kind for kind in FrameKind}


class Frame(NamedTuple):
    kind: FrameKind
    payload: bytes = b""
    number: int = 0

    def encode(self) -> bytes:
        return _HEADER.pack(self.kind << 24 | len(self.payload), self.number) + self.payload


def measure(data: bytes, at: int = 0, most_bytes: int = MOST_BYTES) -> tuple[FrameKind, int] | None:
    """The kind of the frame that begins there and where it will end, if its header has arrived."""
    if len(data) < at + HEADER_BYTES:
        return None
    if not (kind := _KINDS.get(data[at])):
        raise ContextError("malformed", f"no frame has the kind {data[at]}")
    if (size := int.from_bytes(data[at + 1 : at + 4])) > most_bytes:
        raise ContextError("too_large", f"{size} bytes")
    return kind, at + HEADER_BYTES + size


def split(data: bytes, most_bytes: int = MOST_BYTES) -> tuple[Frame | None, bytes]:
    """The first frame, if it has all arrived, and the rest."""
    if not (found := measure(data, 0, most_bytes)) or found[1] > len(data):
        return None, data
    kind, end = found
    return Frame(kind, data[HEADER_BYTES:end], _HEADER.unpack_from(data)[1]), data[end:]


def pack(*strings: bytes) -> bytes:
    return b"".join([piece for text in strings for piece in (len(text).to_bytes(3), text)])


def unpack(data: bytes, count: int | None = None, at: int = 0) -> list[bytes]:
    strings: list[bytes] = []
    while at < len(data) and len(strings) < _MOST_STRINGS:
        start = at + 3
        at = start + int.from_bytes(data[at:start])
        strings.append(data[start:at])
    if at != len(data) or count not in (None, len(strings)):
        raise ContextError("malformed", "a list of strings is damaged")
    return strings
