"""senders -- mbox -- drop-tail bottleneck -- CHM. Packets have sizes, but no contents or MACs."""

from collections.abc import Callable
from typing import Protocol

from mpproxy.core.base.keys import TunnelKeys
from mpproxy.core.base.units import SECOND
from mpproxy.core.link.capability import DISTINCT, Capability
from mpproxy.core.link.meter import Reading
from mpproxy.core.link.policer import Policer
from mpproxy.core.senders.identity import Sender, SenderKind, SenderProfile
from mpproxy.core.senders.row_allocator import RowAllocator
from mpproxy.core.tunnel.encap import TICK_NS, TunnelEncap
from mpproxy.core.tunnel.feedback import Feedback
from mpproxy.core.tunnel.pmtu import KEEPALIVE_GAP_NS, PmtuDiscovery
from mpproxy.core.wire import ip
from mpproxy.lab.simulator.clock import Clock

_KEYS = TunnelKeys(bytes(32))
_OUTER = ip.Flow(bytes(4), bytes(4), ip.UDP, 1, 1)


class Source(Protocol):
    size_bytes: int  # The size of each of the source's packets on the link.
    delivered: int


#: Called with a packet's number when its acknowledgement reaches the sender.
OnAck = Callable[[int], None] | None


class Bottleneck:
    def __init__(self, rate: float, buffer_ns: int, round_trip_ns: int) -> None:
        self.rate = rate
        self.round_trip_ns = round_trip_ns
        self._buffer_ns = buffer_ns
        self._free_ns = 0
        self.is_down = False

    def cross(self, size_bytes: int, now_ns: int) -> int:
        """Returns the time at which the packet has crossed the link, or zero if it is dropped."""
        if self._free_ns - now_ns > self._buffer_ns or self.is_down:
            return 0
        self._free_ns = max(self._free_ns, now_ns) + int(size_bytes * SECOND / self.rate)
        return self._free_ns


class SimulatedMbox:
    def __init__(self, clock: Clock, policer: Policer, link: Bottleneck, phase_ns: int) -> None:
        self.policer = policer
        self.link = link
        self._clock = clock
        self.encap = TunnelEncap(policer, _KEYS, _OUTER, PmtuDiscovery(1500, clock.now_ns), 1)
        self._row_allocator = RowAllocator(policer.table)
        self._received_bytes = 0  # As the CHM would count them.
        self._left_ns = 0  # When the latest packet leaves the mbox.
        clock.every(TICK_NS, lambda: self.encap.tick(clock.now_ns), phase_ns + 1)
        clock.every(KEEPALIVE_GAP_NS, self._send_keepalives, phase_ns + 1)

    def enrol(self, address: int) -> int:
        sender = SenderProfile(Sender(SenderKind.IPV4, address.to_bytes(16)))
        return self._row_allocator.assign(0, sender, self._clock.now_ns)

    def send(self, source: Source, row: int, on_ack: OnAck = None, number: int = 0) -> None:
        encap = self.encap
        now_ns = self._clock.now_ns
        if capability := encap.judge(source.size_bytes, row, now_ns):
            encap.note_sent(capability, source.size_bytes - ip.FRAME_BYTES, now_ns)
            self._queue(capability, source, on_ack, number)

    def _send_keepalives(self) -> None:
        for keepalive in self.encap.keepalives(self._clock.now_ns):
            self._queue(Capability.decode(ip.udp_payload(keepalive, _OUTER)), None, None, 0)

    def _queue(
        self, capability: Capability, source: Source | None, on_ack: OnAck, number: int
    ) -> None:
        """One queue stands for both, since best effort is admitted only while they are short."""
        now_ns = self._clock.now_ns
        self._left_ns = max(now_ns + self.policer.waits_ns(now_ns), self._left_ns)
        if self._left_ns == now_ns:
            self._cross(capability, source, on_ack, number)
        else:
            self._clock.at(self._left_ns, self._cross, capability, source, on_ack, number)

    def _cross(
        self, capability: Capability, source: Source | None, on_ack: OnAck, number: int
    ) -> None:
        link = self.link
        clock = self._clock
        if not (through_ns := link.cross(source.size_bytes if source else 82, clock.now_ns)):
            return
        if source:
            source.delivered += 1
            self._received_bytes += source.size_bytes
        feedback = None
        if capability.flags & DISTINCT:
            reading = Reading(1, through_ns + link.round_trip_ns // 2, self._received_bytes)
            feedback = Feedback(0, through_ns // SECOND, reading, (capability,))
        if feedback or on_ack:
            clock.at(through_ns + link.round_trip_ns, self._receive_reply, feedback, on_ack, number)

    def _receive_reply(self, feedback: Feedback | None, on_ack: OnAck, number: int) -> None:
        if feedback:
            self.encap.take(feedback, self._clock.now_ns)
        if on_ack:
            on_ack(number)
