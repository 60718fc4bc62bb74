"""Pass-through at the mbox: clients' packets to the origin, and its replies back, one by one."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from mpproxy.core.base.units import U32
from mpproxy.core.base.verdicts import Malformed, Refusal
from mpproxy.core.link.capability import RETURN
from mpproxy.core.link.unverified import CELLS, Lane
from mpproxy.core.tunnel.encap import MboxEnd
from mpproxy.core.tunnel.flow_cache import FlowMemory
from mpproxy.core.wire import icmp, ip, tcp
from mpproxy.core.wire.client_hello import Hellos


class Roster(Protocol):
    """Who is who at one site."""

    def row_of(self, source: bytes, now_ns: int) -> int | Refusal | None:
        """None for a stranger."""

    def is_blocked(self, source: bytes) -> bool: ...

    def key_of(self, source: bytes) -> bytes:
        """The same for all the addresses of one sender."""

    def show(self, source: bytes, server_name: str, now_ns: int) -> None:
        """The source has asked for this name, which may hold its token."""


@dataclass(frozen=True, slots=True)
class Route:
    """One port, at one of the mbox's addresses."""

    front: bytes
    origin: bytes
    protocol: int
    port: int
    site: int
    roster: Roster
    end: MboxEnd


class Passage:
    """It keeps nothing that a packet needs in order to be forwarded, so a restart cuts no flow."""

    def __init__(self, routes: Iterable[Route]) -> None:
        #: IP packets. The caller sends them and empties the list.
        self.outbox: list[bytes] = []
        self._inward = {(route.front, route.protocol, route.port): route for route in routes}
        every = self._inward.values()
        self._outward = {(r.end, r.origin, r.protocol, r.port): r for r in every}
        self._counts = next(iter(every)).end.counts
        self._ours = {own for r in every for own in (r.front, r.origin, *r.end.outer[:2])}
        self._answered, self._open = FlowMemory(), FlowMemory()
        self._hellos, self._too_big = Hellos(), icmp.TooBig()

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
            route.end.counts[refusal] += 1
        return route is not None

    def _forward(self, route: Route, packet: bytes, flow: ip.Flow, now_ns: int) -> Refusal | None:
        end, source = route.end, flow.source
        if source in self._ours or _is_martian(source):
            return Refusal.MARTIAN
        if isinstance(index := route.roster.row_of(source, now_ns), Refusal):
            return index
        # An ICMP error has a source of its own, besides its flow's.
        if icmp.is_icmp(packet) and route.roster.is_blocked(icmp.parts(packet)[0]):
            return Refusal.BLOCKED
        if ip.size_bytes(packet) > end.inner_mtu:
            if notice := self._too_big.notice(packet, end.inner_mtu, now_ns):
                self.outbox.append(notice)
            return Refusal.OVERSIZED
        segment = tcp.parse(packet)
        if index is not None:
            stamped = end.forward(*_inward(route, packet, flow, segment), index, now_ns, RETURN)
        else:
            lane = self._lane(route, packet, flow, segment, now_ns)
            cell = hash(route.roster.key_of(source)) % CELLS
            if not (capability := end.judge_stranger(packet, route.site, lane, cell, now_ns)):
                return None
            inner, flow = _inward(route, packet, flow, segment)
            stamped = end.stamp(capability, flow, inner, now_ns)
        if stamped:
            self.outbox.append(stamped)
        return None

    def _lane(
        self, route: Route, packet: bytes, flow: ip.Flow, segment: tcp.Segment | None, now_ns: int
    ) -> Lane:
        """Follows a stranger's handshake, and the ClientHello after it."""
        if not segment:
            return Lane.OTHER
        if segment.flags & tcp.SYN:
            return Lane.OPENING
        if self._open.get(flow) is None:
            # Only someone who received the origin's SYN can acknowledge it.
            if (first_sequence := self._answered.get((flow, segment.acknowledged))) is None:
                return Lane.OTHER
            self._open.put(flow, 0)
            self._hellos.expect(flow, first_sequence)
        self._feed(route, packet, flow, segment, now_ns)
        return Lane.OPEN

    def read_hello(self, packet: bytes, first_sequence: int, now_ns: int) -> None:
        """For an engine that has followed the handshake itself."""
        flow, segment = ip.parse_flow(packet, may_be_cut=True), tcp.parse(packet)
        route = self._inward.get((flow.destination, flow.protocol, flow.destination_port))
        self._hellos.expect(flow, first_sequence)
        if route and segment:
            self._feed(route, packet, flow, segment, now_ns)

    def _feed(
        self, route: Route, packet: bytes, flow: ip.Flow, segment: tcp.Segment, now_ns: int
    ) -> None:
        if name := self._hellos.feed(flow, segment.sequence, packet[segment.data_at :]):
            route.roster.show(flow.source, name, now_ns)

    def give_back(self, end: MboxEnd, reply: bytes, flow: ip.Flow) -> None:
        """A reply that has come out of this tunnel."""
        if not (route := self._outward.get((end, flow.source, flow.protocol, flow.source_port))):
            end.counts[Refusal.UNPROTECTED] += 1
            return
        if (segment := tcp.parse(reply)) and segment.flags & tcp.SYN:
            reply = tcp.clamped(reply, segment, end.inner_mtu)
            asked = flow._replace(source=route.front).reverse()
            self._open.forget(asked)
            self._answered.put((asked, (segment.sequence + 1) & U32), segment.acknowledged)
        self.outbox.append(icmp.readdressed(reply, route.front, is_source=True))


def _inward(
    route: Route, packet: bytes, flow: ip.Flow, segment: tcp.Segment | None
) -> tuple[bytes, ip.Flow]:
    if segment and segment.flags & tcp.SYN:
        packet = tcp.clamped(packet, segment, route.end.inner_mtu)
    inner = icmp.readdressed(packet, route.origin, is_source=False)
    return inner, ip.Flow(flow.source, route.origin, *flow[2:])


def _is_martian(source: bytes) -> bool:
    """Unspecified, loopback, link-local or multicast. The tunnel must not make it look local."""
    if len(source) == 4:
        return source[0] in (0, 127) or source[0] >= 224 or source.startswith(b"\xa9\xfe")
    return source[0] in (0, 0xFF) or (source[0] == 0xFE and source[1] >= 0x80)
