"""Floods that forge their source, and ignore loss."""

import itertools
import random
import select
import socket
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import ip_address

from mpproxy.core.link.capability import overhead_bytes
from mpproxy.core.wire import ip, tcp
from mpproxy.lab.actors.counting_origin import LABEL_BYTES
from mpproxy.lab.testbed.addresses import (
    FIRST_OF_MANY,
    GATE_PORT,
    LONGEST_RUN_S,
    ORIGIN_PORT,
    AddressPlan,
    require_testbed,
)

MARK = b"LEAK"  # What a scan's datagrams begin with.
UNVERIFIED_LABEL = "unverified"  # The origin counts all the forged sources under this name.

_FIRST_FORGED = {4: int(FIRST_OF_MANY), 6: int(ip_address("2001:db8::1"))}
_MTU = 1500
_STEP_S = 0.002
_MOST_AT_ONCE = 500


def _forged_address(plan: AddressPlan, number: int) -> bytes:
    """Each number gives the address of a different sender: for IPv6, a different /64."""
    if plan.ip_version == 4:
        return (_FIRST_FORGED[4] + number % (1 << 22)).to_bytes(4)
    return (_FIRST_FORGED[6] + (number << 64)).to_bytes(16)


def _datagrams(plan: AddressPlan, bots: list[str]) -> Iterator[bytes]:
    """Yields full-size datagrams, half from verified bots and half from new addresses."""
    front = ip_address(plan.front).packed
    version = plan.ip_version
    size = _MTU - overhead_bytes(version) - ip.HEADER_BYTES[version] - 32  # As in a full segment.

    def datagram(source: bytes, label: str) -> bytes:
        payload = label.ljust(LABEL_BYTES).encode().ljust(size, b"\0")
        return ip.udp_packet(ip.Flow(source, front, ip.UDP, 40000, ORIGIN_PORT), payload)

    verified = [datagram(ip_address(bot).packed, bot) for bot in bots]
    for number in itertools.count():
        yield verified[number % len(verified)]
        yield datagram(_forged_address(plan, number), UNVERIFIED_LABEL)


def _one_packet_each(plan: AddressPlan, count: int) -> Iterator[bytes]:
    """One small packet from each of `count` addresses: a SYN, a bare ACK or a datagram."""
    front = ip_address(plan.front).packed
    for number in range(count):
        source = _forged_address(plan, number)
        port = 1024 + number % 60000
        if not (flags := (tcp.SYN, tcp.ACK, 0)[number % 3]):
            label = UNVERIFIED_LABEL.ljust(LABEL_BYTES).encode()
            yield ip.udp_packet(ip.Flow(source, front, ip.UDP, port, ORIGIN_PORT), label)
            continue
        head = struct.pack("!HHIIBBH", port, GATE_PORT, number, number, 0x50, flags, 65535)
        total = ip.checksum(ip.pseudo_header(source, front, ip.TCP, tcp.HEADER_BYTES) + head)
        yield ip.header(source, front, ip.TCP, tcp.HEADER_BYTES) + head + struct.pack("!H2x", total)


def _scan(plan: AddressPlan) -> Iterator[bytes]:
    """Forges the mbox's address, and tries random ports until standard input gives the tunnel's."""
    ends = ip_address(plan.mbox).packed, ip_address(plan.victim).packed
    payload = MARK.ljust(_MTU - ip.HEADER_BYTES[plan.ip_version] - ip.UDP_HEADER_BYTES, b"\0")
    while not select.select([sys.stdin], [], [], 0)[0]:
        ports = random.randrange(1, 65536), random.randrange(1, 65536)
        yield ip.udp_packet(ip.Flow(*ends, ip.UDP, *ports), payload)
    source_port, destination_port = map(int, sys.stdin.readline().split())
    stolen = ip.Flow(*ends, ip.UDP, source_port, destination_port)
    yield from itertools.repeat(ip.udp_packet(stolen, payload))


def main(plan: AddressPlan, job: str, packets_per_s: int, arguments: list[str]) -> None:
    require_testbed()
    if job == "scan":
        packets = _scan(plan)
        target = plan.victim
    else:
        packets = (
            _one_packet_each(plan, int(*arguments))
            if job == "sources"
            else _datagrams(plan, arguments)
        )
        target = plan.front
    sock = socket.socket(plan.family, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.IPPROTO_RAW)
    print("ready", file=sys.stderr, flush=True)
    sys.stdin.readline()  # The signal to begin.
    start = time.monotonic()
    sent = 0
    while (elapsed_s := time.monotonic() - start) < LONGEST_RUN_S:
        for _ in range(min(int(elapsed_s * packets_per_s) - sent, _MOST_AT_ONCE)):
            if not (packet := next(packets, None)):
                return
            with suppress(OSError):
                sock.sendto(packet, (target, 0))
            sent += 1
        time.sleep(_STEP_S)


if __name__ == "__main__":
    main(AddressPlan(int(sys.argv[1])), sys.argv[2], int(sys.argv[3]), sys.argv[4:])
