"""The parts of TCP that forwarding depends on: flags, sequence numbers and the MSS option."""

import struct
from typing import NamedTuple

from mpproxy.core.wire import ip

SYN, RST, ACK = 0x02, 0x04, 0x10
HEADER_BYTES = 20

_HEAD = struct.Struct("!4xIIBB")
_END, _NO_OPERATION, _MSS = 0, 1, 2


class Segment(NamedTuple):
    """The fields that we use from a TCP header."""

    sequence: int
    acknowledged: int
    flags: int
    data_at: int  # The payload's offset from the start of the IP packet.


def parse(packet: bytes) -> Segment | None:
    """Returns an IP packet's TCP header, or None if it is not TCP or the header is truncated."""
    at = ip.HEADER_BYTES[packet[0] >> 4]
    if ip.protocol_of(packet) != ip.TCP or len(packet) < at + HEADER_BYTES:
        return None
    sequence, acknowledged, offset, flags = _HEAD.unpack_from(packet, at)
    return Segment(sequence, acknowledged, flags, at + (offset >> 4) * 4)


def clamped(packet: bytes, segment: Segment, mtu: int) -> bytes:
    """Returns the SYN with its MSS option lowered, if need be, to fit this MTU (MSS clamping)."""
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
            # At an odd offset the MSS spans two 16-bit words, so its bytes swap in the sum.
            ip.adjust_checksum(result, start + 16, excess << 8 * (at & 1))
        at += max(packet[at + 1], 2)
    return bytes(result)
