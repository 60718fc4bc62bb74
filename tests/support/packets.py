"""Packets built the slow, obvious way, to hold the product's arithmetic against."""

import ssl
import struct
from contextlib import suppress

from mpproxy.core.wire import ip


def word_sum(data):
    total = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + bytes(len(data) % 2)))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total


def summed(source, destination, protocol, body, at, traffic_class=0):
    """A packet whose body has its checksum at this offset."""
    pseudo = source + destination + struct.pack("!II", len(body), protocol)
    total = 0xFFFF - word_sum((b"" if protocol == 1 else pseudo) + body)
    total = total or (0xFFFF if protocol == ip.UDP else 0)
    head = ip.header(source, destination, protocol, len(body), traffic_class)
    return head + body[:at] + total.to_bytes(2) + body[at + 2 :]


def segment(flow, flags, sequence=0, acknowledged=0, data=b"", options=b""):
    options += bytes(-len(options) % 4)
    numbers = flow.source_port, flow.destination_port, sequence, acknowledged
    head = struct.pack("!HHIIBBHI", *numbers, (20 + len(options)) << 2, flags, 65535, 0)
    return summed(flow.source, flow.destination, ip.TCP, head + options + data, 16)


def datagram(flow, data=b"", traffic_class=0):
    head = struct.pack("!HHHH", flow.source_port, flow.destination_port, 8 + len(data), 0)
    return summed(flow.source, flow.destination, ip.UDP, head + data, 6, traffic_class)


def too_big(source, destination, quote, mtu):
    protocol, kind = (1, b"\3\4") if len(source) == 4 else (58, b"\2\0")
    return summed(source, destination, protocol, kind + mtu.to_bytes(6) + quote, 2)


def mss(size):
    return b"\2\4" + size.to_bytes(2)


def client_hello(name):
    """OpenSSL's own, in one record."""
    sent = ssl.MemoryBIO()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    with suppress(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), sent, server_hostname=name).do_handshake()
    return sent.read()
