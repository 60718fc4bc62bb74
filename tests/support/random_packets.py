"""Packets drawn from a seeded generator, for comparing the two datapaths."""

from ipaddress import ip_address

from mpproxy.core.wire import ip, tcp
from tests.support.packets import datagram, mss, segment, too_big, word_sum


def packed(text):
    return ip_address(text).packed


def random_packet(rng, flow, most_bytes, flags=None, acknowledged=None):
    """A valid packet of this flow, often empty or of the greatest size, with any DSCP and ECN."""
    room = most_bytes - ip.HEADER_BYTES[flow.version] - (20 if flow.protocol == ip.TCP else 8)
    data = rng.randbytes(rng.choice([0, rng.randrange(60), rng.randrange(room), room, room]))
    if flow.protocol == ip.UDP:
        packet = datagram(flow, data)
        if flow.version == 4 and rng.random() < 0.2:
            packet = packet[:26] + bytes(2) + packet[28:]  # With no checksum.
    else:
        flags = flags or rng.choices([tcp.ACK, tcp.SYN, tcp.RST], [16, 3, 1])[0]
        acknowledged = rng.getrandbits(32) if acknowledged is None else acknowledged
        options = b""
        if flags & tcp.SYN:
            data, options = b"", b"\1" * rng.randrange(4) + mss(rng.randrange(1200, 1600))
        packet = segment(flow, flags, rng.getrandbits(32), acknowledged, data, options)
    return with_traffic_class(packet, rng.choice([0, rng.getrandbits(8)]))


def error_about(rng, flow):
    """An ICMP error that travels as this flow's packets do."""
    return too_big(flow.source, flow.destination, random_packet(rng, flow.reverse(), 200), 1280)


def with_traffic_class(packet, value):
    if packet[0] >> 4 == 6:
        return bytes((0x60 | value >> 4, value << 4 & 0xF0)) + packet[2:]
    return _summed(bytes((packet[0], value)) + packet[2:])


def as_first_fragment(packet):
    if packet[0] >> 4 == 4:
        return _summed(packet[:6] + b"\x20\0" + packet[8:])
    extension = bytes((packet[6], 0, 0, 1, 0, 0, 0, 7))
    head = packet[:4] + (len(packet) - 32).to_bytes(2) + b"\x2c" + packet[7:40]
    return head + extension + packet[40:]


def with_ip_options(packet):
    """Of an IPv4 packet."""
    head = bytes((0x46, packet[1])) + (len(packet) + 4).to_bytes(2) + packet[4:20]
    return _summed(head + b"\1\1\1\0" + packet[20:])


def with_bit_flipped(rng, data, start, end):
    at = rng.randrange(start, end)
    return data[:at] + bytes((data[at] ^ 1 << rng.randrange(8),)) + data[at + 1 :]


def _summed(packet):
    total = 0xFFFF - word_sum(packet[:10] + packet[12 : (packet[0] & 15) * 4])
    return packet[:10] + total.to_bytes(2) + packet[12:]
