"""The little of IPv4, IPv6 and UDP that the tunnel reads and writes."""

import struct
from typing import NamedTuple

from mpproxy.core.verdicts import Malformed

TCP = 6
UDP = 17
UDP_HEADER_BYTES = 8
HEADER_BYTES = {4: 20, 6: 40}
FRAME_BYTES = 14  # Queueing disciplines count the Ethernet header, so we do too.

_HOP_LIMIT = 64
_DONT_FRAGMENT = 0x4000
_FRAGMENT_BITS = 0x3FFF
_V4 = struct.Struct("!BBHHHBBH4s4sHH")  # Both end with the transport's two ports.
_V6 = struct.Struct("!IHBB16s16sHH")
_NOT_ECT, _ECT1, _ECT0, _CE = range(4)


class Flow(NamedTuple):
    """Who a packet is from and for. Addresses are 4 or 16 bytes."""

    source: bytes
    destination: bytes
    protocol: int
    source_port: int
    destination_port: int

    @property
    def version(self) -> int:
        return 4 if len(self.source) == 4 else 6

    def reverse(self) -> "Flow":
        return Flow(
            self.destination, self.source, self.protocol, self.destination_port, self.source_port
        )


def parse_flow(packet: bytes) -> Flow:
    """The flow of a whole TCP or UDP packet that has no IP options or extension headers."""
    size = len(packet)
    if size >= 28 and packet[0] == 0x45:
        _, _, length, _, fragment, _, protocol, _, src, dst, sport, dport = _V4.unpack_from(packet)
        if fragment & _FRAGMENT_BITS:
            raise Malformed("a fragment")
    elif size >= 48 and packet[0] >> 4 == 6:
        _, length, protocol, _, src, dst, sport, dport = _V6.unpack_from(packet)
        length += 40
    else:
        raise Malformed("not a plain IP packet")
    if length != size:
        raise Malformed("the length in the IP header is wrong")
    if protocol not in (TCP, UDP):
        raise Malformed("neither TCP nor UDP")
    return Flow(src, dst, protocol, sport, dport)


def udp_packet(flow: Flow, payload: bytes, traffic_class: int = 0) -> bytes:
    """An IP packet that may not be fragmented. UDP's checksum is left out where IP allows."""
    source, destination, _, sport, dport = flow
    length = UDP_HEADER_BYTES + len(payload)
    if len(source) == 4:
        fields = (0x45, traffic_class, 20 + length, 0, _DONT_FRAGMENT, _HOP_LIMIT, UDP, 0)
        head = _V4.pack(*fields, source, destination, sport, dport)
        return b"".join((_with_checksum(head), length.to_bytes(2), b"\0\0", payload))
    first_word = 6 << 28 | traffic_class << 20
    head = _V6.pack(first_word, length, UDP, _HOP_LIMIT, source, destination, sport, dport)
    covered = head[8:] + struct.pack("!HHH", UDP, length, length) + payload
    return b"".join((head, struct.pack("!HH", length, checksum(covered) or 0xFFFF), payload))


def udp_payload(packet: bytes, flow: Flow) -> bytes:
    if flow.protocol != UDP:
        raise Malformed("not UDP")
    return packet[HEADER_BYTES[flow.version] + UDP_HEADER_BYTES :]


def checksum(data: bytes) -> int:
    """The Internet checksum (RFC 1071) of data that is not all zeros."""
    # 2**16 is 1 modulo 0xFFFF, so the remainder is the one's complement sum of the words.
    return -(int.from_bytes(data) << 8 * (len(data) & 1)) % 0xFFFF


def traffic_class(packet: bytes) -> int:
    """The byte that holds DSCP and ECN."""
    return packet[1] if packet[0] >> 4 == 4 else (packet[0] << 4 | packet[1] >> 4) & 0xFF


def inherit_ecn(outer: bytes, inner: bytes) -> bytes | None:
    """The inner packet as RFC 6040, section 4.2, has it leave a tunnel; None to drop it."""
    outer_ecn = traffic_class(outer) & 3
    if outer_ecn in (_NOT_ECT, _ECT0):
        return inner
    inner_ecn = traffic_class(inner) & 3
    if inner_ecn == _NOT_ECT:
        return None if outer_ecn == _CE else inner
    if inner_ecn == _CE:
        return inner
    if inner[0] >> 4 == 6:
        return bytes((inner[0], inner[1] & 0xCF | outer_ecn << 4)) + inner[2:]
    return _with_checksum(bytes((inner[0], inner[1] & 0xFC | outer_ecn)) + inner[2:])


def _with_checksum(packet: bytes) -> bytes:
    return packet[:10] + checksum(packet[:10] + packet[12:20]).to_bytes(2) + packet[12:]


def is_reset(packet: bytes, flow: Flow) -> bool:
    """For a packet of our own kernel's, which has no IP options."""
    flags_at = HEADER_BYTES[flow.version] + 13
    return flow.protocol == TCP and len(packet) > flags_at and bool(packet[flags_at] & 0x04)
