"""The little of TCP that a packet's path depends on: flags, numbers and the segment size."""

import struct
from typing import NamedTuple

from mpproxy.core.wire import ip

SYN, RST, ACK = 0x02, 0x04, 0x10
HEADER_BYTES = 20

_HEAD = struct.Struct("!4xIIBB")
_END, _NO_OPERATION, _MSS = 0, 1, 2


class Segment(NamedTuple):
    sequence: int
    acknowledged: int
    flags: int
    data_at: int  # From the start of the IP packet.


def parse(packet: bytes) -> Segment | None:
    """None for another protocol, or a header that is cut short."""
    at = ip.HEADER_BYTES[packet[0] >> 4]
    if ip.protocol_of(packet) != ip.TCP or len(packet) < at + HEADER_BYTES:
        return None
    sequence, acknowledged, offset, flags = _HEAD.unpack_from(packet, at)
    return Segment(sequence, acknowledged, flags, at + (offset >> 4) * 4)


def clamped(packet: bytes, segment: Segment, mtu: int) -> bytes:
    """A SYN that asks for no segment too large for this MTU."""
    start = ip.HEADER_BYTES[packet[0] >> 4]
    most = mtu - start - HEADER_BYTES
    result = bytearray(packet)
    at, end = start + HEADER_BYTES, min(segment.data_at, len(packet))
    while at + 4 <= end and packet[at] != _END:
        if packet[at] == _NO_OPERATION:
            at += 1
            continue
        excess = int.from_bytes(packet[at + 2 : at + 4]) - most
        if packet[at : at + 2] == bytes((_MSS, 4)) and excess > 0:
            result[at + 2 : at + 4] = most.to_bytes(2)
            # At an odd offset, its two bytes fall in each other's halves of the sum.
            ip.adjust_checksum(result, start + 16, excess << 8 * (at & 1))
        at += max(packet[at + 1], 2)
    return bytes(result)
