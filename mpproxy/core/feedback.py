"""What a CHM sends back: up to 15 capabilities and its own readings, under one HMAC."""

import hmac
import struct
from typing import NamedTuple

from mpproxy.core.capability import BODY_BYTES, Capability
from mpproxy.core.verdicts import Malformed

MAX_CAPABILITIES = 15
_FIRST_BYTE = 0x18  # Version 1, and a flag that no capability has.
_HEAD = struct.Struct("!BBBxIQQ")
_TAG_BYTES = 16


class Reading(NamedTuple):
    """The CHM's state when the last capability of a batch arrived."""

    run: int  # Random for each start of the CHM. Readings compare only within a run.
    clock_ns: int
    delivered_bytes: int


class Feedback(NamedTuple):
    key_id: int
    reading: Reading
    capabilities: tuple[Capability, ...]
    inner: bytes = b""  # A packet that the feedback rides with.

    def encode(self, key: bytes) -> bytes:
        head = _HEAD.pack(_FIRST_BYTE, self.key_id, len(self.capabilities), *self.reading)
        message = b"".join((head, *(c.encode() for c in self.capabilities), self.inner))
        return message + _tag(key, message)

    @classmethod
    def decode(cls, data: bytes) -> "Feedback":
        """Reads the fields. They mean nothing until `is_genuine` has passed the same bytes."""
        end = _HEAD.size + count_in(data) * BODY_BYTES
        _, key_id, _, *reading = _HEAD.unpack_from(data)
        starts = range(_HEAD.size, end, BODY_BYTES)
        capabilities = tuple(Capability.decode(data[i : i + BODY_BYTES]) for i in starts)
        return cls(key_id, Reading(*reading), capabilities, data[end:-_TAG_BYTES])


def count_in(data: bytes) -> int:
    """How many capabilities it says it has. Cheap enough to come before the MAC."""
    if len(data) < _HEAD.size + _TAG_BYTES:
        raise Malformed("truncated feedback")
    first, _, count = data[:3]
    fits = _HEAD.size + count * BODY_BYTES + _TAG_BYTES <= len(data)
    if first != _FIRST_BYTE or count > MAX_CAPABILITIES or not fits:
        raise Malformed("not feedback of version 1")
    return count


def is_genuine(key: bytes, data: bytes) -> bool:
    return hmac.compare_digest(data[-_TAG_BYTES:], _tag(key, data[:-_TAG_BYTES]))


def _tag(key: bytes, message: bytes) -> bytes:
    return hmac.digest(key, message, "sha256")[:_TAG_BYTES]
