"""The parts of IPv4, IPv6 and UDP that the tunnel reads and writes."""

import struct
from typing import NamedTuple

from mpproxy.core.base.verdicts import Malformed, Refusal

TCP = 6
UDP = 17
UDP_HEADER_BYTES = 8
HEADER_BYTES = {4: 20, 6: 40}  # By IP version.
PROTOCOL_AT = {4: 9, 6: 6}  # The offset of the protocol field, by IP version.
ECN_BITS = 3
IPV4_MAPPED = bytes(10) + b"\xff\xff"
FRAME_BYTES = 14  # Queueing disciplines count the Ethernet header, so we do too.

_HOP_LIMIT = 64
_DONT_FRAGMENT = 0x4000
_FRAGMENT_BITS = 0x3FFF
_FRAGMENT_HEADER = 44
# Each of these is an IP header followed by the two ports of TCP or UDP.
_V4 = struct.Struct("!BBHHHBBH4s4sHH")
_V6 = struct.Struct("!IHBB16s16sHH")
_UDP = struct.Struct("!HHHH")
_NOT_ECT, _ECT1, _ECT0, _CE = range(4)


class Flow(NamedTuple):
    """A packet's 5-tuple. Addresses are 4 or 16 bytes."""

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


def parse_flow(packet: bytes, *, may_be_cut: bool = False) -> Flow:
    """Returns the flow of a TCP or UDP packet that has no IP options or extension headers.

    `may_be_cut` allows a packet that is shorter than its header says. Raises `Malformed`.
    """
    size = len(packet)
    if size >= 28 and packet[0] == 0x45:
        _, _, length, _, fragment, _, protocol, _, src, dst, sport, dport = _V4.unpack_from(packet)
        if fragment & _FRAGMENT_BITS:
            raise Malformed("a fragment", Refusal.FRAGMENT)
    elif size >= 48 and packet[0] >> 4 == 6:
        _, length, protocol, _, src, dst, sport, dport = _V6.unpack_from(packet)
        length += 40
        if protocol == _FRAGMENT_HEADER:
            raise Malformed("a fragment", Refusal.FRAGMENT)
    else:
        raise Malformed("not a plain IP packet")
    if length < size or (length > size and not may_be_cut):
        raise Malformed("the length in the IP header is wrong")
    if protocol not in (TCP, UDP):
        raise Malformed("neither TCP nor UDP")
    return Flow(src, dst, protocol, sport, dport)


def size_bytes(packet: bytes) -> int:
    """Returns the packet's size according to its IP header, even if `packet` is truncated."""
    return int.from_bytes(packet[2:4]) if packet[0] >> 4 == 4 else int.from_bytes(packet[4:6]) + 40


def udp_packet(
    flow: Flow, payload: bytes, traffic_class: int = 0, *, is_tunnel: bool = False
) -> bytes:
    """Builds a UDP packet. It has no UDP checksum in IPv4, or in an IPv6 tunnel (RFC 6935)."""
    source, destination, _, sport, dport = flow
    length = UDP_HEADER_BYTES + len(payload)
    total = 0
    head = header(source, destination, UDP, length, traffic_class)
    if len(source) == 16 and not is_tunnel:
        covered = _UDP.pack(sport, dport, length, 0) + payload
        total = checksum(pseudo_header(source, destination, UDP, length) + covered) or 0xFFFF
    return b"".join((head, _UDP.pack(sport, dport, length, total), payload))


def header(
    source: bytes, destination: bytes, protocol: int, body_bytes: int, traffic_class: int = 0
) -> bytes:
    """Builds an IP header. In IPv4 it sets Don't Fragment."""
    if len(source) == 4:
        fields = (0x45, traffic_class, 20 + body_bytes, 0, _DONT_FRAGMENT, _HOP_LIMIT, protocol, 0)
        return _with_checksum(struct.pack("!BBHHHBBH", *fields) + source + destination)
    first_word = 6 << 28 | traffic_class << 20
    return struct.pack("!IHBB", first_word, body_bytes, protocol, _HOP_LIMIT) + source + destination


def pseudo_header(source: bytes, destination: bytes, protocol: int, body_bytes: int) -> bytes:
    """Returns bytes that have the same checksum as the IPv4 or IPv6 pseudo-header."""
    return source + destination + struct.pack("!HH", protocol, body_bytes)


def udp_payload(packet: bytes, flow: Flow) -> bytes:
    if flow.protocol != UDP:
        raise Malformed("not UDP")
    return packet[HEADER_BYTES[flow.version] + UDP_HEADER_BYTES :]


def checksum(data: bytes) -> int:
    """The Internet checksum (RFC 1071) of data that is not all zeros."""
    # 2**16 is 1 modulo 0xFFFF, so the remainder is the one's complement sum of the words.
    return -(int.from_bytes(data) << 8 * (len(data) & 1)) % 0xFFFF


def traffic_class(packet: bytes) -> int:
    """Returns the byte that holds DSCP and ECN: IPv4's TOS, or IPv6's Traffic Class."""
    return packet[1] if packet[0] >> 4 == 4 else (packet[0] << 4 | packet[1] >> 4) & 0xFF


def inherit_ecn(outer: bytes, inner: bytes) -> bytes | None:
    """Copies the outer ECN mark to the inner packet, by RFC 6040, section 4.2.

    Returns the inner packet, or None if it must be dropped.
    """
    outer_ecn = traffic_class(outer) & ECN_BITS
    if outer_ecn in (_NOT_ECT, _ECT0):
        return inner
    inner_ecn = traffic_class(inner) & ECN_BITS
    if inner_ecn == _NOT_ECT:
        return None if outer_ecn == _CE else inner
    if inner_ecn == _CE:
        return inner
    if inner[0] >> 4 == 6:
        return bytes((inner[0], inner[1] & 0xCF | outer_ecn << 4)) + inner[2:]
    return _with_checksum(bytes((inner[0], inner[1] & 0xFC | outer_ecn)) + inner[2:])


def _with_checksum(packet: bytes) -> bytes:
    return packet[:10] + checksum(packet[:10] + packet[12:20]).to_bytes(2) + packet[12:]


def protocol_of(packet: bytes) -> int:
    return packet[PROTOCOL_AT[4 if packet[0] >> 4 == 4 else 6]]


def readdressed(packet: bytes, address: bytes, *, is_source: bool) -> bytes:
    """Returns a TCP or UDP packet, which may be truncated, with a new source or destination.

    Checksums are updated incrementally, not recomputed, so a damaged packet stays damaged.
    """
    width = len(address)
    body_at = HEADER_BYTES[4 if width == 4 else 6]
    at = body_at - width - width * is_source
    change = int.from_bytes(packet[at : at + width]) - int.from_bytes(address)
    result = bytearray(packet)
    result[at : at + width] = address
    if width == 4:
        adjust_checksum(result, 10, change)
    if protocol_of(packet) == TCP:
        adjust_checksum(result, body_at + 16, change)
    elif any(packet[body_at + 6 : body_at + 8]):  # A zero field means that UDP has no checksum.
        adjust_checksum(result, body_at + 6, change, zero=0xFFFF)
    return bytes(result)


def adjust_checksum(packet: bytearray, at: int, old_less_new: int, zero: int = 0) -> None:
    """Updates the checksum at offset `at` in place, unless the packet ends before it.

    `old_less_new` is the changed field's old value minus its new value. A result of 0 is written as
    `zero`, which UDP needs to be 0xFFFF.
    """
    if at + 2 <= len(packet):
        total = (int.from_bytes(packet[at : at + 2]) + old_less_new) % 0xFFFF
        packet[at : at + 2] = (total or zero).to_bytes(2)
