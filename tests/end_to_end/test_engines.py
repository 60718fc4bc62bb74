"""One table of packets, through either engine at the mbox and either at the CHM."""

import json
import os
import select
import socket
import struct
from contextlib import ExitStack
from ipaddress import ip_address

import pytest

from mpproxy.core.link.capability import SHARED, Capability, Sealer
from mpproxy.core.tunnel.feedback import Feedback
from mpproxy.core.wire import ip, tcp
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.packets import datagram, mss, segment, word_sum
from tests.support.passthrough import PORT, Site
from tests.support.skips import require_ebpf, require_tun
from tests.support.sockets import Sockets, captured
from tests.support.testbed import upload

ENGINES = {
    "nfqueue": {"engine": "nfqueue"},
    "ebpf": {"engine": "ebpf"},
    "tc": {"engine": "ebpf", "xdp": False},  # On veth, XDP has the sender cut its buffers up.
}
PAIRS = [
    (4, "nfqueue", "nfqueue"),
    (4, "tc", "nfqueue"),
    (6, "nfqueue", "tc"),
    (4, "tc", "tc"),
    (6, "ebpf", "ebpf"),
]
DATA = os.urandom(20_000)


def udp(flow):
    return flow._replace(protocol=ip.UDP)


def changed(packet, at, byte):
    """An IPv4 header's checksum stays right."""
    packet = bytearray(packet[:at] + bytes([byte]) + packet[at + 1 :])
    if packet[0] >> 4 == 4:
        packet[10:12] = (0xFFFF - word_sum(bytes(packet[:10] + packet[12:20]))).to_bytes(2)
    return bytes(packet)


def first_fragment(flow):
    packet = datagram(udp(flow), bytes(64))
    if flow.version == 4:
        return changed(packet, 6, 0x20)
    body = struct.pack("!BxHI", ip.UDP, 1, 7) + packet[40:]
    return ip.header(flow.source, flow.destination, 44, len(body)) + body


def with_options(flow):
    body = datagram(udp(flow), b"data")[ip.HEADER_BYTES[flow.version] :]
    if flow.version == 6:
        return ip.header(*flow[:2], 60, 8 + len(body)) + bytes((ip.UDP, 0, 1, 4, 0, 0, 0, 0)) + body
    head = bytearray(ip.header(*flow[:2], ip.UDP, 4 + len(body)) + b"\1\1\1\1")
    head[0], head[10:12] = 0x46, bytes(2)
    head[10:12] = (0xFFFF - word_sum(bytes(head))).to_bytes(2)
    return bytes(head) + body


def same(build):
    return build, build


# What a client sends, and what the origin must get, given a TCP flow and the room for TCP's data.
TABLE = {
    "an empty datagram": same(lambda flow, room: datagram(udp(flow))),
    "an odd length": same(lambda flow, room: datagram(udp(flow), b"odd")),
    "a full datagram": same(lambda flow, room: datagram(udp(flow), DATA[: room + 12])),
    "a byte too many": (lambda flow, room: datagram(udp(flow), DATA[: room + 13]), None),
    "a bare ACK": same(lambda flow, room: segment(flow, tcp.ACK, 1, 2)),
    "a full segment": same(lambda flow, room: segment(flow, tcp.ACK, 1, 2, DATA[:room])),
    "a modest SYN": same(lambda flow, room: segment(flow, tcp.SYN, options=mss(536))),
    "a greedy SYN": (
        lambda flow, room: segment(flow, tcp.SYN, options=mss(8960)),
        lambda flow, room: segment(flow, tcp.SYN, options=mss(room)),
    ),
    "an MSS at an odd offset": (
        lambda flow, room: segment(flow, tcp.SYN, options=b"\3\3\7" + mss(1460)),
        lambda flow, room: segment(flow, tcp.SYN, options=b"\3\3\7" + mss(room)),
    ),
    "an option of no length": same(lambda flow, room: segment(flow, tcp.SYN, options=b"\x09\0\0")),
    "Ethernet's padding": (
        lambda flow, room: datagram(udp(flow), b"x") + bytes(17),
        lambda flow, room: datagram(udp(flow), b"x"),
    ),
    "cut short": (lambda flow, room: datagram(udp(flow), bytes(50))[:-9], None),
    "a fragment": (lambda flow, room: first_fragment(flow), None),
    "IP options": (lambda flow, room: with_options(flow), None),
    "the mbox's own source": (
        lambda flow, room: datagram(udp(flow)._replace(source=flow.destination)),
        None,
    ),
    "another port": (lambda flow, room: datagram(udp(flow)._replace(destination_port=9)), None),
}


@pytest.fixture(scope="module", params=PAIRS, ids=lambda pair: "-".join(map(str, pair)))
def site(request):
    version, mbox, chm = request.param
    if {mbox, chm} != {"nfqueue"}:
        require_ebpf()
    with ExitStack() as stack:
        # With so little of a period to sample in, each of a sender's first packets is a sample.
        site = Site(stack, version, ENGINES[mbox], ENGINES[chm], parameters={"period": "1030ms"})
        site.engines = mbox, chm
        site.bed.router.shell("tc qdisc del dev to-victim root; ethtool -K to-mbox gro on")
        site.bed.start_origin()
        site.sockets = {
            n: Sockets(stack, getattr(site.bed, n)) for n in ("clients", "mbox", "router", "victim")
        }
        yield site


class Wire:
    """Puts frames on the clients' cable, and reads what the origin's stack is given."""

    def __init__(self, site, version):
        self.site, self.plan = site, site.plans[version]
        (device,) = json.loads(site.bed.mbox.shell("ip -j link show to-clients"))
        kind = b"\x08\0" if version == 4 else b"\x86\xdd"
        self._ethernet = bytes.fromhex(device["address"].replace(":", "")) + b"\2" * 6 + kind
        self._out = site.sockets["clients"].make(socket.AF_PACKET, socket.SOCK_RAW)
        self._out.setsockopt(263, 15, 1)  # PACKET_VNET_HDR, which carries offloads.
        self._out.bind(("to-mbox", 0))
        victim = site.sockets["victim"]
        self._in = [victim.make(self.plan.family, socket.SOCK_RAW, p) for p in (ip.TCP, ip.UDP)]
        client, front = (ip_address(a).packed for a in (self.plan.client(3), self.plan.front))
        self.flow = ip.Flow(client, front, ip.TCP, 5000, PORT)
        self.arrived = self.flow._replace(destination=ip_address(self.plan.victim).packed)
        self.at = ip.HEADER_BYTES[version]
        self.room = site.inner_mtu - self.at - tcp.HEADER_BYTES

    def send(self, packet, segment_bytes=0):
        """The transport's bytes that arrive for it."""
        offload = bytes(10)
        if segment_bytes:
            kind, start = 1 if self.flow.version == 4 else 4, 14 + self.at
            offload = struct.pack("=BBHHHH", 1, kind, start + 20, segment_bytes, start, 16)
            partial = word_sum(ip.pseudo_header(*self.flow[:3], len(packet) - self.at))
            packet = packet[: self.at + 16] + partial.to_bytes(2) + packet[self.at + 18 :]
        self._out.send(offload + self._ethernet + packet)
        for last in (segment(self.flow, tcp.RST, data=b"last"), datagram(udp(self.flow), b"last")):
            self._out.send(bytes(10) + self._ethernet + last)
        return [body for sock in self._in for body in self._read(sock)]

    def _read(self, sock):
        while select.select([sock], [], [], 10)[0]:
            body = sock.recv(70_000)[20 * (self.flow.version == 4) :]
            if body.endswith(b"last"):
                return
            if body.startswith((5000).to_bytes(2)):
                yield body
        pytest.fail("the last packet did not arrive")

    def close(self):
        for sock in (self._out, *self._in):
            sock.close()


@pytest.fixture(params=[4, 6], ids=["client4", "client6"])
def wire(request, site):
    require_tun(request.param)
    yield (wire := Wire(site, request.param))
    wire.close()


def has_xdp_redirect(site, wire):
    """Whether a packet gets to the origin, and never to the mbox's outgoing queue."""
    with site.sockets["mbox"].tap("to-router") as tap:
        assert wire.send(datagram(udp(wire.flow), b"shortcut?"))
        return not any(packet.endswith(b"shortcut?") for packet in captured(tap))


def test_the_origin_gets_what_the_table_says(site, wire):
    if site.engines[0] == "ebpf":
        wait_until(lambda: has_xdp_redirect(site, wire), "XDP to take the shortcut")
    for name, (sent, expected) in TABLE.items():
        bodies = [expected(wire.arrived, wire.room)[wire.at :]] if expected else []
        assert wire.send(sent(wire.flow, wire.room)) == bodies, name


def test_an_offloaded_buffer_arrives_whole_unless_its_segments_are_too_large(wire):
    buffer = segment(wire.flow, tcp.ACK, 1000, 1, DATA)
    bodies = wire.send(buffer, wire.room)
    assert b"".join(body[20:] for body in bodies) == DATA
    assert int.from_bytes(bodies[-1][4:8]) + len(bodies[-1]) - 20 == 1000 + len(DATA)
    assert sum(map(len, wire.send(buffer, wire.room + 1))) < wire.room


def test_replies_carry_capabilities_that_the_mbox_reads(site, wire):
    def riding():
        for _ in range(3):  # The first is a probe, which does not wait for a reply.
            near.sendto(bytes(1000), (wire.plan.front, PORT))
        (peer,) = {far.recvfrom(1000)[1] for _ in range(3)}
        far.sendto(b"answer", peer)
        assert near.recv(9) == b"answer"
        replies = (p for p in captured(tap) if p.endswith(b"answer"))
        payloads = [ip.udp_payload(p, ip.parse_flow(p)) for p in replies]
        return any(Feedback.decode(p, Sealer(site.bed.keys)).capabilities for p in payloads)

    with (
        site.sockets["clients"].udp(wire.plan.client(3)) as near,
        site.sockets["victim"].udp(wire.plan.victim, PORT) as far,
        site.sockets["router"].tap("to-victim") as tap,
    ):
        wait_until(riding, "a reply with a capability")


def test_each_segment_of_the_front_ends_own_buffers_is_delivered(site):
    with site.sockets["router"].tap("to-mbox") as tap:
        assert upload(site.bed, 1_000_000)[0] == "1000000"
        at = ip.HEADER_BYTES[site.bed.network.ip_version] + 8
        stamped = [
            Capability.decode(p[at:])
            for p in captured(tap)
            if p[at : at + 1] == b"\x11" and b"xxxx" in p
        ]
    assert any(each.flags & SHARED for each in stamped) == (site.engines[0] != "nfqueue")
    assert "repeated" not in site.chm.log
