"""Pass-through on real packets, with offloads on as veth has them."""

import errno
import hashlib
import os
import socket
import threading
from contextlib import ExitStack
from ipaddress import ip_address

import pytest

from mpproxy.core.wire import icmp, ip, tcp
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.packets import datagram, segment, too_big
from tests.support.passthrough import PORT, Site
from tests.support.skips import require_tun
from tests.support.sockets import Sockets, captured

LEVELS = {4: socket.IPPROTO_IP, 6: socket.IPPROTO_IPV6}
MTU_DISCOVER, MTU, NEVER_FRAGMENT, MAY_FRAGMENT = {4: 10, 6: 23}, {4: 14, 6: 24}, 2, 0
TRAFFIC_CLASS = {4: socket.IP_TOS, 6: socket.IPV6_TCLASS}
RECEIVE_CLASS = {4: socket.IP_RECVTOS, 6: socket.IPV6_RECVTCLASS}


class Case:
    def __init__(self, stack, site, version):
        self.site, self.bed, self.plan, self.version = site, site.bed, site.plans[version], version
        self.clients, self.victim = (
            Sockets(stack, self.bed.clients),
            Sockets(stack, self.bed.victim),
        )
        self.headers = ip.HEADER_BYTES[version]

    def pair(self, client=0):
        listener = self.victim.listen(self.plan.victim, PORT)
        near = self.clients.connect(self.plan.client(client), self.plan.front, PORT)
        far, peer = listener.accept()
        far.settimeout(10)
        assert peer == near.getsockname()
        return near, far

    def datagrams(self, client=0):
        near = self.clients.udp(self.plan.client(client))
        near.connect((self.plan.front, PORT))  # So it hears only from the mbox's address.
        return near, self.victim.udp(self.plan.victim, PORT)

    def option(self, sock, names, value):
        sock.setsockopt(LEVELS[self.version], names[self.version], value)

    def path_mtu(self, sock):
        return sock.getsockopt(LEVELS[self.version], MTU[self.version])


@pytest.fixture(scope="module", params=[4, 6], ids=["tunnel4", "tunnel6"])
def site(request, engine):
    with ExitStack() as stack:
        yield Site(stack, request.param, {"engine": engine}, {"engine": engine})


@pytest.fixture(params=[4, 6], ids=["client4", "client6"])
def case(request, site):
    require_tun(request.param)
    with ExitStack() as stack:
        yield Case(stack, site, request.param)
    site.chm.check()
    assert "a process failed" not in site.mbox.log


def transfer(source, sink, size):
    data, received = os.urandom(size), hashlib.sha256()
    sender = threading.Thread(target=source.sendall, args=[data])
    sender.start()
    while size:
        received.update(piece := sink.recv(size))
        size -= len(piece) or pytest.fail("the connection ended")
    sender.join()
    return received.digest() == hashlib.sha256(data).digest()


def test_tcp_arrives_whole_both_ways_from_the_clients_own_address(case):
    near, far = case.pair()
    with far:
        assert transfer(near, far, 1_000_000) and transfer(far, near, 1_000_000)
        room = case.site.inner_mtu - case.headers - 32  # With timestamps.
        assert [s.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) for s in (near, far)] == [
            room
        ] * 2


def test_udp_goes_both_ways_up_to_the_tunnels_mtu(case):
    near, far = case.datagrams()
    for size in (0, 1, case.site.inner_mtu - case.headers - 8):
        near.send(data := os.urandom(size))
        assert far.recvfrom(2000) == (data, near.getsockname())
        far.sendto(data[::-1], near.getsockname())
        assert near.recv(2000) == data[::-1]


def test_the_sender_of_an_oversized_datagram_is_told_the_mtu(case):
    near, far = case.datagrams(client=1)
    near.send(b"hello")
    far.connect(far.recvfrom(9)[1])
    for sender in (near, far):
        case.option(sender, MTU_DISCOVER, NEVER_FRAGMENT)
        sender.send(bytes(case.site.inner_mtu - case.headers - 7))
        with pytest.raises(OSError) as caught:
            sender.recv(2000)
        assert (caught.value.errno, case.path_mtu(sender)) == (errno.EMSGSIZE, case.site.inner_mtu)


def test_fragments_are_dropped(case):
    near, far = case.datagrams(client=2)
    case.option(near, MTU_DISCOVER, MAY_FRAGMENT)
    near.send(bytes(3000))
    near.send(b"whole")
    assert far.recv(4000) == b"whole"


def test_the_origins_icmp_errors_reach_the_client(case):
    near = case.clients.udp(case.plan.client(0))
    near.connect((case.plan.front, PORT))
    near.send(b"anyone there?")
    with pytest.raises(ConnectionRefusedError):
        near.recv(9)


def test_a_smaller_mtu_toward_the_client_reaches_the_origin(case):
    near, far = case.datagrams(client=3)
    near.send(b"hello")
    far.connect(far.recvfrom(9)[1])
    front, client = (ip_address(a).packed for a in (case.plan.front, case.plan.client(3)))
    reply = datagram(ip.Flow(front, client, ip.UDP, PORT, near.getsockname()[1]), bytes(1300))
    router = ip_address(case.plan.address(0, 1)).packed
    case.clients.inject(too_big(router, front, reply[:200], 1290))
    wait_until(lambda: far.connect(far.getpeername()) or case.path_mtu(far) == 1290, "the MTU")


def test_the_mboxs_own_icmp_errors_stay_with_it(case):
    with ExitStack() as stack:
        own = Sockets(stack, case.bed.mbox).udp(case.plan.front)
        own.connect((case.plan.client(0), 9))
        own.send(b"anyone there?")
        with pytest.raises(ConnectionRefusedError):
            own.recv(9)


def test_a_congestion_mark_on_the_tunnel_reaches_the_far_end(case):
    def received(sock):
        _, ((*_, value),), *_ = sock.recvmsg(9, 64)
        return value[0]

    near, far = case.datagrams()
    for sock in (near, far):
        case.option(sock, TRAFFIC_CLASS, 0x28 | 2)
        case.option(sock, RECEIVE_CLASS, 1)
    mangle = ("iptables" if case.bed.network.ip_version == 4 else "ip6tables") + " -t mangle"
    for target, ecn in (("ACCEPT", 2), ("TOS --set-tos 3/3", 3)):
        case.bed.router.shell(f"{mangle} -A FORWARD -m ecn --ecn-ip-ect 2 -j {target}")
        try:
            near.send(b"forth")
            assert received(far) == 0x28 | ecn
            far.sendto(b"back", near.getsockname())
            assert received(near) == 0x28 | ecn
        finally:
            case.bed.router.shell(f"{mangle} -F FORWARD")


def test_forged_sources_leave_nothing_in_connection_tracking(case):
    def tracked_at(side):
        return int(side.shell("cat /proc/sys/net/netfilter/nf_conntrack_count"))

    def tracked():
        return tracked_at(case.bed.mbox) + tracked_at(case.bed.victim)

    def tracks_other_flows(side, own_address):
        with ExitStack() as stack:
            sock, before = Sockets(stack, side).udp(own_address), tracked_at(side)
            for port in range(20_000, 20_060):
                sock.sendto(b"tracked", (own_address, port))
            return tracked_at(side) - before > 30  # Older entries may expire meanwhile.

    def track(action):
        rule = f"{action} INPUT -m conntrack --ctstate INVALID -j DROP"
        for side in (case.bed.mbox, case.bed.victim):
            side.shell(f"iptables {rule}; ip6tables {rule}")

    track("-A")
    try:
        before, tap = tracked(), case.clients.tap("to-mbox")
        near, far = case.datagrams()
        case.victim.listen(case.plan.victim, PORT)
        front = ip_address(case.plan.front).packed
        first = ip_address("100.64.0.0" if case.version == 4 else "2001:db8::")
        for number in range(60):
            flow = ip.Flow((first + number).packed, front, ip.UDP, 5000, PORT)
            case.clients.inject(datagram(flow), segment(flow._replace(protocol=ip.TCP), tcp.SYN))
            far.sendto(b"answer", far.recvfrom(9)[1])
        near.send(b"last")
        far.sendto(b"last", far.recvfrom(9)[1])
        assert near.recv(9) == b"last"
        answers = [p for p in captured(tap) if not icmp.is_icmp(p) and p.endswith(b"answer")]
        assert len(answers) == 60
        assert tracked() - before < 10
        assert tracks_other_flows(case.bed.mbox, case.plan.front)
        assert tracks_other_flows(case.bed.victim, case.plan.victim)
    finally:
        track("-D")
