"""How a CHM tells its mboxes and filters which ports are the secret, and hears that they know."""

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
    """The numbers from which two pairs of ports are derived. They say nothing without the key."""

    used: int = 0  # What mboxes send on.
    also_open: int = 0  # The next pair or the last; between moves, the same again.


class Announcement(NamedTuple):
    """A filter's receipt is the same again, under another key."""

    time_ns: int  # Only ever compared with the same CHM's, so no clocks need agree.
    pairs: Pairs
    recipient: bytes

    def encode(self, kind: bytes, key: bytes) -> bytes:
        message = kind + _BODY.pack(self.time_ns, *self.pairs, len(self.recipient), self.recipient)
        return message + _tag(key, message)

    @classmethod
    def decode(cls, data: bytes, kind: bytes, key: bytes) -> "Announcement":
        message, tag = data[:-_TAG_BYTES], data[-_TAG_BYTES:]
        if len(message) != len(kind) + _BODY.size or not message.startswith(kind):
            raise Malformed("not an announcement of version 1")
        if not hmac.compare_digest(tag, _tag(key, message)):
            raise Malformed("an announcement with a wrong tag", Refusal.FORGED)
        time_ns, used, also_open, width, recipient = _BODY.unpack_from(message, len(kind))
        return cls(time_ns, Pairs(used, also_open), recipient[:width])


class AnnouncementReceiver:
    """Believes each announcement that is later than the last, so a replay moves nobody back."""

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._latest_ns = self._heard_ns = 0

    def hear(self, data: bytes, now_ns: int) -> Announcement | None:
        """None for one that is not news. Raises `Malformed` unless it is genuine."""
        announcement = Announcement.decode(data, ANNOUNCEMENT, self._key)
        # After a silence, the CHM's clock may have been set back.
        if announcement.time_ns <= self._latest_ns and not self.is_silent(now_ns):
            return None
        self._latest_ns = announcement.time_ns
        self._heard_ns = now_ns
        return announcement

    def is_silent(self, now_ns: int) -> bool:
        return now_ns - self._heard_ns >= _SILENCE_NS


def _tag(key: bytes, message: bytes) -> bytes:
    return hmac.digest(key, message, "sha256")[:_TAG_BYTES]
