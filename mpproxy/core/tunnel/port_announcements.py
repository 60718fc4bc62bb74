"""The messages by which a CHM announces the tunnel's ports, and filters acknowledge them."""

import hmac
import struct
from typing import NamedTuple

from mpproxy.core.base.units import SECOND
from mpproxy.core.base.verdicts import Malformed, Refusal

ANNOUNCEMENT, RECEIPT = b"\x31", b"\x41"  # The kind of message, and its version.

_BODY = struct.Struct("!QQQB16s")
_TAG_BYTES = 16
_SILENCE_NS = 5 * SECOND


class Pairs(NamedTuple):
    """The numbers from which the two open port pairs are derived, with the filters' key."""

    used: int = 0  # The pair on which mboxes send.
    also_open: int = 0  # During a rotation, the next or the previous pair. Otherwise, `used`.


class Announcement(NamedTuple):
    """An announcement. A filter's receipt has the same fields, with another kind and key."""

    time_ns: int  # Compared only with times from the same CHM, so clocks need not agree.
    pairs: Pairs
    recipient: bytes  # The address of the mbox or the filter.

    def encode(self, kind: bytes, key: bytes) -> bytes:
        message = kind + _BODY.pack(self.time_ns, *self.pairs, len(self.recipient), self.recipient)
        return message + _tag(key, message)

    @classmethod
    def decode(cls, data: bytes, kind: bytes, key: bytes) -> "Announcement":
        """Parses a message of this kind and verifies its MAC. Raises `Malformed`."""
        message, tag = data[:-_TAG_BYTES], data[-_TAG_BYTES:]
        if len(message) != len(kind) + _BODY.size or not message.startswith(kind):
            raise Malformed("not an announcement of version 1")
        if not hmac.compare_digest(tag, _tag(key, message)):
            raise Malformed("an announcement with a wrong tag", Refusal.FORGED)
        time_ns, used, also_open, width, recipient = _BODY.unpack_from(message, len(kind))
        return cls(time_ns, Pairs(used, also_open), recipient[:width])


class AnnouncementReceiver:
    """Accepts only an announcement that is newer than the last, so that replays have no effect."""

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._latest_ns = self._heard_ns = 0

    def receive(self, data: bytes, now_ns: int) -> Announcement | None:
        """Returns the announcement, or None if it is not newer. Raises `Malformed` if invalid."""
        announcement = Announcement.decode(data, ANNOUNCEMENT, self._key)
        # After a silence accept any time, since the CHM's clock may have been set back.
        if announcement.time_ns <= self._latest_ns and not self.is_silent(now_ns):
            return None
        self._latest_ns = announcement.time_ns
        self._heard_ns = now_ns
        return announcement

    def is_silent(self, now_ns: int) -> bool:
        return now_ns - self._heard_ns >= _SILENCE_NS


def _tag(key: bytes, message: bytes) -> bytes:
    return hmac.digest(key, message, "sha256")[:_TAG_BYTES]
