"""The 40 bytes that show a packet came through an mbox: 24 of fields, then their MAC."""

import hmac
import struct
from functools import lru_cache
from typing import NamedTuple

from mpproxy.core.base.keys import TunnelKeys
from mpproxy.core.base.verdicts import Malformed
from mpproxy.core.wire import icmp, ip

FIRST_BYTE = 0x11  # The kind of message, and its version.
FLAGS_AT = 1
BODY_BYTES = 24
CAPABILITY_BYTES = 40

DISTINCT = 0x1  # The CHM returns it. Without this flag the capability is a common one.
PROBE = 0x2  # The CHM returns it at once, with readings of its clock and its byte count.
BEST_EFFORT = 0x4  # Selects the mbox's second output queue.
RETURN = 0x8  # The flow's replies must come back through the tunnel.
UNVERIFIED = 0x10  # The sender has no row. The CHM withholds this unless it has proved the sender.
SHARED = 0x20  # Offload copied it to several segments. It is distinct only in the one with `byte`.

_BODY = struct.Struct("!BBBBIQIHH")
_NO_FLOW = bytes(8)
_CACHED_FLOWS = 4096


class Capability(NamedTuple):
    flags: int
    key_id: int
    serial: int  # P_id, from 1. Zero when the packet is not a sample of its sender's loss.
    mbox: int
    time_us: int  # Unix time.
    row: int  # f. A stranger's has the site's number, and a hello's the tunnel's MTU.
    period: int  # T_A
    byte: int = 0  # The low half of a TCP sequence number.

    def encode(self) -> bytes:
        return _BODY.pack(FIRST_BYTE, *self)

    @classmethod
    def decode(cls, data: bytes) -> "Capability":
        if len(data) < BODY_BYTES:
            raise Malformed("a truncated capability")
        first, *rest = _BODY.unpack_from(data)
        if first != FIRST_BYTE:
            raise Malformed("a capability of an unknown version")
        return cls(*rest)


class Sealer:
    """Binds a capability to a flow, so that a captured one serves no other."""

    def __init__(self, keys: TunnelKeys) -> None:
        self._keys = keys
        self._digest = lru_cache(_CACHED_FLOWS)(self._compute_digest)

    def seal(self, body: bytes, flow: ip.Flow | None) -> bytes:
        return body + self._keys.capability(body + self._digest(flow))

    def is_genuine(self, sealed: bytes, flow: ip.Flow | None) -> bool:
        return len(sealed) == CAPABILITY_BYTES and hmac.compare_digest(
            sealed, self.seal(sealed[:BODY_BYTES], flow)
        )

    def feedback_tag(self, head: bytes, body: bytes, flow: ip.Flow | None) -> bytes:
        return self._keys.feedback(head + self._digest(flow) + body)

    def _compute_digest(self, flow: ip.Flow | None) -> bytes:
        # Keyed, because anyone can find two flows that an unkeyed 64-bit digest confuses.
        if flow is None:
            return _NO_FLOW
        fields = flow.source + flow.destination + struct.pack("!BHH", *flow[2:])
        if flow.version == 4:
            return self._keys.flow4(fields.ljust(16, b"\0"))[:8]
        return self._keys.flow6(fields.ljust(48, b"\0"))[:8]


def overhead_bytes(ip_version: int) -> int:
    """What the tunnel adds to a packet."""
    return ip.HEADER_BYTES[ip_version] + ip.UDP_HEADER_BYTES + CAPABILITY_BYTES


def parse_inner(payload: bytes) -> tuple[bytes, ip.Flow | None]:
    """What follows the capability in a tunnel packet. A hello has only zeros, and no flow."""
    inner = payload[CAPABILITY_BYTES:]
    if len(payload) < CAPABILITY_BYTES:
        raise Malformed("a truncated capability")
    return inner, icmp.flow_of(inner) if any(inner) else None
