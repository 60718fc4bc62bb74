"""What a CHM sends back: up to 15 capabilities, with its own readings, and perhaps a reply."""

import hmac
import struct
from typing import NamedTuple

from mpproxy.core.base.verdicts import Malformed, Refusal
from mpproxy.core.link.capability import BODY_BYTES, Capability, Sealer
from mpproxy.core.link.meter import Reading
from mpproxy.core.wire import icmp, ip

FIRST_BYTE = 0x21
MAX_CAPABILITIES = 15

_HEAD = struct.Struct("!BBBBI")
_READING = struct.Struct("!IQQ")
_TAG_BYTES = 16
_BARE_BYTES = _HEAD.size + _TAG_BYTES
_VERIFIED_SOURCE_BYTES = BODY_BYTES + 16


class VerifiedSource(NamedTuple):
    """A stranger's capability, returned because the gate at the victim has proved its sender."""

    capability: Capability
    source: bytes

    def encode(self) -> bytes:
        return self.capability.encode() + (ip.IPV4_MAPPED + self.source)[-16:]

    @classmethod
    def decode(cls, data: bytes) -> "VerifiedSource":
        return cls(Capability.decode(data), data[BODY_BYTES:].removeprefix(ip.IPV4_MAPPED))


class Feedback(NamedTuple):
    key_id: int
    time_s: int  # Unix time.
    reading: Reading = Reading(0, 0, 0)
    capabilities: tuple[Capability, ...] = ()
    verified_sources: tuple[VerifiedSource, ...] = ()
    inner: bytes = b""  # The reply that the feedback rides with,
    flow: ip.Flow | None = None  # and its flow.

    def encode(self, sealer: Sealer) -> bytes:
        entries = [each.encode() for each in self.capabilities + self.verified_sources]
        body = _READING.pack(*self.reading) + b"".join(entries) if entries else b""
        return self.around(body, len(self.capabilities), sealer)

    def around(self, body: bytes, count: int, sealer: Sealer) -> bytes:
        """With a body that is encoded already, and has so many capabilities."""
        head = _HEAD.pack(FIRST_BYTE, self.key_id, count, len(self.verified_sources), self.time_s)
        return b"".join((head, sealer.feedback_tag(head, body, self.flow), body, self.inner))

    @classmethod
    def decode(cls, data: bytes, sealer: Sealer) -> "Feedback":
        """Raises `Malformed` unless it is genuine."""
        if len(data) < _BARE_BYTES:
            raise Malformed("truncated feedback")
        first, _, count, verified_sources, _ = _HEAD.unpack_from(data)
        end = size_bytes(count, verified_sources)
        if first != FIRST_BYTE or count + verified_sources > MAX_CAPABILITIES or end > len(data):
            raise Malformed("not feedback of version 1")
        body, inner = data[_BARE_BYTES:end], data[end:]
        flow = icmp.flow_of(inner) if inner else None
        tag = sealer.feedback_tag(data[: _HEAD.size], body, flow)
        if not hmac.compare_digest(tag, data[_HEAD.size : _BARE_BYTES]):
            # A CHM that cannot verify our hellos answers them with nothing inside.
            reason = Refusal.FORGED if body or inner else Refusal.WRONG_KEY
            raise Malformed("feedback with a wrong tag", reason)
        return cls.read(data[: _HEAD.size] + body, inner, flow)

    @classmethod
    def read(cls, verified: bytes, inner: bytes = b"", flow: ip.Flow | None = None) -> "Feedback":
        """From its head and its body."""
        _, key_id, count, _, time_s = _HEAD.unpack_from(verified)
        if not (body := verified[_HEAD.size :]):
            return cls(key_id, time_s, inner=inner, flow=flow)
        middle = _READING.size + count * BODY_BYTES
        return cls(
            key_id,
            time_s,
            Reading(*_READING.unpack_from(body)),
            tuple(map(Capability.decode, _pieces(body[_READING.size : middle], BODY_BYTES))),
            tuple(map(VerifiedSource.decode, _pieces(body[middle:], _VERIFIED_SOURCE_BYTES))),
            inner,
            flow,
        )


def size_bytes(capabilities: int, verified_sources: int) -> int:
    """Of feedback with no reply in it."""
    entries = capabilities * BODY_BYTES + verified_sources * _VERIFIED_SOURCE_BYTES
    return _BARE_BYTES + (entries and _READING.size + entries)


def _pieces(data: bytes, size: int) -> list[bytes]:
    return [data[at : at + size] for at in range(0, len(data), size)]
