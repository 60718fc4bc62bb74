"""senders -- mbox -- drop-tail bottleneck -- CHM. Only the bytes and their MACs are left out."""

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
    size_bytes: int  # Of its packets on the link.
    delivered: int


#: Is told the packet's number when its acknowledgement is back.
OnAck = Callable[[int], None] | None


class Bottleneck:
    def __init__(self, rate: float, buffer_ns: int, round_trip_ns: int) -> None:
        self.rate, self.round_trip_ns = rate, round_trip_ns
        self._buffer_ns, self._free_ns = buffer_ns, 0
        self.is_down = False

    def cross(self, size_bytes: int, now_ns: int) -> int:
        """When it is through, or zero if it is dropped."""
        if self._free_ns - now_ns > self._buffer_ns or self.is_down:
            return 0
        self._free_ns = max(self._free_ns, now_ns) + int(size_bytes * SECOND / self.rate)
        return self._free_ns


class SimulatedMbox:
    def __init__(self, clock: Clock, policer: Policer, link: Bottleneck, phase_ns: int) -> None:
        self.policer, self.link, self._clock = policer, link, clock
        self.end = TunnelEncap(policer, _KEYS, _OUTER, PmtuDiscovery(1500, clock.now_ns), 1)
        self._owner = RowAllocator(policer.table)
        self._received_bytes = self._left_ns = 0  # The CHM's count; our last departure.
        clock.every(TICK_NS, lambda: self.end.tick(clock.now_ns), phase_ns + 1)
        clock.every(KEEPALIVE_GAP_NS, self._say_hello, phase_ns + 1)

    def enrol(self, address: int) -> int:
        sender = SenderProfile(Sender(SenderKind.IPV4, address.to_bytes(16)))
        return self._owner.assign(0, sender, self._clock.now_ns)

    def send(self, source: Source, row: int, on_ack: OnAck = None, number: int = 0) -> None:
        end, now_ns = self.end, self._clock.now_ns
        if capability := end.judge(source.size_bytes, row, now_ns):
            end.note_sent(capability, source.size_bytes - ip.FRAME_BYTES, now_ns)
            self._queue(capability, source, on_ack, number)

    def _say_hello(self) -> None:
        for hello in self.end.keepalives(self._clock.now_ns):
            self._queue(Capability.decode(ip.udp_payload(hello, _OUTER)), None, None, 0)

    def _queue(
        self, capability: Capability, source: Source | None, on_ack: OnAck, number: int
    ) -> None:
        """The output queues are one here: best effort is let in only while they are short."""
        now_ns = self._clock.now_ns
        self._left_ns = max(now_ns + self.policer.waits_ns(now_ns), self._left_ns)
        if self._left_ns == now_ns:
            self._cross(capability, source, on_ack, number)
        else:
            self._clock.at(self._left_ns, self._cross, capability, source, on_ack, number)

    def _cross(
        self, capability: Capability, source: Source | None, on_ack: OnAck, number: int
    ) -> None:
        link, clock = self.link, self._clock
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
            clock.at(through_ns + link.round_trip_ns, self._come_back, feedback, on_ack, number)

    def _come_back(self, feedback: Feedback | None, on_ack: OnAck, number: int) -> None:
        if feedback:
            self.end.take(feedback, self._clock.now_ns)
        if on_ack:
            on_ack(number)
