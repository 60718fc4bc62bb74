"""Pass-through at the mbox: clients' packets to the origin, and its replies back, one by one."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from mpproxy.core.base.units import U32
from mpproxy.core.base.verdicts import Malformed, Refusal
from mpproxy.core.link.capability import RETURN
from mpproxy.core.link.unverified import BUCKETS, TrafficClass
from mpproxy.core.tunnel.encap import TunnelEncap
from mpproxy.core.tunnel.flow_cache import FlowCache
from mpproxy.core.wire import icmp, ip, tcp
from mpproxy.core.wire.client_hello import HelloReassembler


class SourceTable(Protocol):
    """Who is who at one site."""

    def row_of(self, source: bytes, now_ns: int) -> int | None:
        """The index of the source's row, or None if the source is unverified."""

    def is_blocked(self, source: bytes) -> bool: ...

    def key_of(self, source: bytes) -> bytes:
        """The same for all the addresses of one sender."""

    def show(self, source: bytes, server_name: str, now_ns: int) -> None:
        """The source has asked for this name, which may hold its token."""


@dataclass(frozen=True, slots=True)
class PassthroughPort:
    """One port, at one of the mbox's addresses."""

    front: bytes
    origin: bytes
    protocol: int
    port: int
    site: int
    sources: SourceTable
    encap: TunnelEncap


class PassthroughForwarder:
    """It keeps nothing that a packet needs in order to be forwarded, so a restart cuts no flow."""

    def __init__(self, routes: Iterable[PassthroughPort]) -> None:
        #: IP packets. The caller sends them and empties the list.
        self.outbox: list[bytes] = []
        self._inward = {(route.front, route.protocol, route.port): route for route in routes}
        every = self._inward.values()
        self._outward = {(r.encap, r.origin, r.protocol, r.port): r for r in every}
        self._counts = next(iter(every)).encap.counts
        self._ours = {own for r in every for own in (r.front, r.origin, *r.encap.outer[:2])}
        self._answered = FlowCache()
        self._open = FlowCache()
        self._hellos = HelloReassembler()
        self._too_big = icmp.TooBig()

    def take(self, packet: bytes, now_ns: int) -> bool:
        """A packet from outside. False if it is for the mbox itself."""
        try:
            flow = icmp.flow_of(packet, may_be_cut=True)
        except Malformed as error:
            if icmp.is_icmp(packet):
                return False
            self._counts[error.reason] += 1
            return True
        route = self._inward.get((flow.destination, flow.protocol, flow.destination_port))
        if route and (refusal := self._forward(route, packet, flow, now_ns)):
            route.encap.counts[refusal] += 1
        return route is not None

    def _forward(
        self, route: PassthroughPort, packet: bytes, flow: ip.Flow, now_ns: int
    ) -> Refusal | None:
        encap, source = route.encap, flow.source
        if source in self._ours or _is_martian(source):
            return Refusal.MARTIAN
        if encap.is_enforcing and _is_blocked(route.sources, packet, source):
            return Refusal.BLOCKED
        index = route.sources.row_of(source, now_ns)
        if ip.size_bytes(packet) > encap.inner_mtu:
            if notice := self._too_big.notice(packet, encap.inner_mtu, now_ns):
                self.outbox.append(notice)
            return Refusal.OVERSIZED
        segment = tcp.parse(packet)
        if index is not None:
            stamped = encap.forward(*_inward(route, packet, flow, segment), index, now_ns, RETURN)
        else:
            traffic_class = self._traffic_class(route, packet, flow, segment, now_ns)
            bucket = hash(route.sources.key_of(source)) % BUCKETS
            if not (
                capability := encap.judge_unverified(
                    packet, route.site, traffic_class, bucket, now_ns
                )
            ):
                return None
            inner, flow = _inward(route, packet, flow, segment)
            stamped = encap.stamp(capability, flow, inner, now_ns)
        if stamped:
            self.outbox.append(stamped)
        return None

    def _traffic_class(
        self,
        route: PassthroughPort,
        packet: bytes,
        flow: ip.Flow,
        segment: tcp.Segment | None,
        now_ns: int,
    ) -> TrafficClass:
        """Follows a stranger's handshake, and the ClientHello after it."""
        if not segment:
            return TrafficClass.OTHER
        if segment.flags & tcp.SYN:
            return TrafficClass.OPENING
        if self._open.get(flow) is None:
            # Only someone who received the origin's SYN can acknowledge it.
            if (first_sequence := self._answered.get((flow, segment.acknowledged))) is None:
                return TrafficClass.OTHER
            self._open.put(flow, 0)
            self._hellos.expect(flow, first_sequence)
        self._feed(route, packet, flow, segment, now_ns)
        return TrafficClass.OPEN

    def read_hello(self, packet: bytes, first_sequence: int, now_ns: int) -> None:
        """For an engine that has followed the handshake itself."""
        flow = ip.parse_flow(packet, may_be_cut=True)
        segment = tcp.parse(packet)
        route = self._inward.get((flow.destination, flow.protocol, flow.destination_port))
        self._hellos.expect(flow, first_sequence)
        if route and segment:
            self._feed(route, packet, flow, segment, now_ns)

    def _feed(
        self,
        route: PassthroughPort,
        packet: bytes,
        flow: ip.Flow,
        segment: tcp.Segment,
        now_ns: int,
    ) -> None:
        if name := self._hellos.feed(flow, segment.sequence, packet[segment.data_at :]):
            route.sources.show(flow.source, name, now_ns)

    def forward_reply(self, encap: TunnelEncap, reply: bytes, flow: ip.Flow) -> None:
        """A reply that has come out of this tunnel."""
        if not (route := self._outward.get((encap, flow.source, flow.protocol, flow.source_port))):
            encap.counts[Refusal.UNPROTECTED] += 1
            return
        if (segment := tcp.parse(reply)) and segment.flags & tcp.SYN:
            reply = tcp.clamped(reply, segment, encap.inner_mtu)
            asked = flow._replace(source=route.front).reverse()
            self._open.forget(asked)
            self._answered.put((asked, (segment.sequence + 1) & U32), segment.acknowledged)
        self.outbox.append(icmp.readdressed(reply, route.front, is_source=True))


def _inward(
    route: PassthroughPort, packet: bytes, flow: ip.Flow, segment: tcp.Segment | None
) -> tuple[bytes, ip.Flow]:
    if segment and segment.flags & tcp.SYN:
        packet = tcp.clamped(packet, segment, route.encap.inner_mtu)
    inner = icmp.readdressed(packet, route.origin, is_source=False)
    return inner, ip.Flow(flow.source, route.origin, *flow[2:])


def _is_blocked(sources: SourceTable, packet: bytes, source: bytes) -> bool:
    """An ICMP error has a source of its own, besides that of the flow which it quotes."""
    if sources.is_blocked(source):
        return True
    return icmp.is_icmp(packet) and sources.is_blocked(icmp.parts(packet)[0])


def _is_martian(source: bytes) -> bool:
    """Unspecified, loopback, link-local or multicast. The tunnel must not make it look local."""
    if len(source) == 4:
        return source[0] in (0, 127) or source[0] >= 224 or source.startswith(b"\xa9\xfe")
    return source[0] in (0, 0xFF) or (source[0] == 0xFE and source[1] >= 0x80)
