"""The mcTLS wire format: frames, and the lists of length-prefixed strings in them."""

import struct
from enum import IntEnum
from typing import NamedTuple

from mpproxy.auth.mctls.errors import ContextError

#: The ALPN names for client to mbox, mbox to victim, and client to victim. They hold the version.
ALPN_CLIENT, ALPN_HOP, ALPN_INNER = "mpproxy-contexts/1", "mpproxy-hop/1", "mpproxy-inner/1"

SESSION_ID_BYTES = 16
MOST_DATA_BYTES = 64 * 1024  # Four TLS records.
MOST_HEAD_BYTES = 96 * 1024  # Over the front end's default limit, with room for framing.
MOST_BYTES = 128 * 1024  # In any frame's payload.
MOST_EARLY_BYTES = 16 * 1024  # In a frame that comes before the sender is verified.
_MOST_STRINGS = 1024
_HEADER = struct.Struct("!II")  # The kind (1 byte), the length (3) and the number (4).
HEADER_BYTES = _HEADER.size


class FrameKind(IntEnum):
    """The types of frame. docs/contexts-protocol.md gives the payload of each."""

    # For one hop only, and not numbered.
    POLICY = 1  # Mbox to client: the context policy.
    KNOCK = 2  # Client to mbox: an `AdmissionRequest`.
    REPLY = 3  # Mbox to client: an `AdmissionResponse`.
    OPEN = 4  # Mbox to victim: starts a session.
    GO = 5  # Mbox to client: the request is admitted.
    # From end to end, numbered from 1 in each direction.
    HANDSHAKE = 16
    PART = 17  # A part that the mbox may see.
    # Also end to end and numbered, and encrypted in the inner session.
    CONFIRM = 32
    HEAD = 33  # A head that a body follows.
    WHOLE = 34  # A head with no body.
    SWITCH = 35  # A 101 response. A body follows in each direction.
    DATA = 36
    END = 37
    ALERT = 38


HEADS = FrameKind.HEAD, FrameKind.WHOLE, FrameKind.SWITCH
_KINDS = {kind.value: kind for kind in FrameKind}


class Frame(NamedTuple):
    """One frame. `number` is zero if the frame is not numbered."""

    kind: FrameKind
    payload: bytes = b""
    number: int = 0

    def encode(self) -> bytes:
        return _HEADER.pack(self.kind << 24 | len(self.payload), self.number) + self.payload


def measure(data: bytes, at: int = 0, most_bytes: int = MOST_BYTES) -> tuple[FrameKind, int] | None:
    """Returns the kind and end offset of the frame at `at`, or None if its header is incomplete."""
    if len(data) < at + HEADER_BYTES:
        return None
    if not (kind := _KINDS.get(data[at])):
        raise ContextError("malformed", f"no frame has the kind {data[at]}")
    if (size := int.from_bytes(data[at + 1 : at + 4])) > most_bytes:
        raise ContextError("too_large", f"{size} bytes")
    return kind, at + HEADER_BYTES + size


def split(data: bytes, most_bytes: int = MOST_BYTES) -> tuple[Frame | None, bytes]:
    """Returns the first frame, or None if it is incomplete, and the remaining data."""
    if not (found := measure(data, 0, most_bytes)) or found[1] > len(data):
        return None, data
    kind, end = found
    return Frame(kind, data[HEADER_BYTES:end], _HEADER.unpack_from(data)[1]), data[end:]


def pack(*strings: bytes) -> bytes:
    """Encodes a list of strings, each after its length in 3 bytes."""
    return b"".join([piece for text in strings for piece in (len(text).to_bytes(3), text)])


def unpack(data: bytes, count: int | None = None, at: int = 0) -> list[bytes]:
    """Decodes the list that starts at `at`. If `count` is given, it must have that many strings."""
    strings: list[bytes] = []
    while at < len(data) and len(strings) < _MOST_STRINGS:
        start = at + 3
        at = start + int.from_bytes(data[at:start])
        strings.append(data[start:at])
    if at != len(data) or count not in (None, len(strings)):
        raise ContextError("malformed", "a list of strings is damaged")
    return strings
