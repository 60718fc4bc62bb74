"""Both ends of a tunnel with a drop-tail link between them, on explicit time."""

import random
from collections import Counter, deque
from typing import NamedTuple

from mpproxy.core.base.units import MBIT, MS, SECOND
from mpproxy.core.link.unverified import CELLS, Strangers
from mpproxy.core.tunnel.pmtu import HELLO_GAP_NS
from mpproxy.core.wire import ip
from tests.support.tunnel import START, Ends

STEP = 5 * MS
PAYLOAD, WIRE = 1404, 1514


class Stranger(NamedTuple):
    lane: int
    cell: int | None  # None for a new address each time.
    payload: int = PAYLOAD


class Path:
    def __init__(self, mbit, delay_ms=50, buffer_ms=50, loss=0.0, **options):
        self.mbit, self.delay_ms, self.buffer_ms, self.loss = mbit, delay_ms, buffer_ms, loss
        self.ends = Ends(**options)
        self.ends.policer.strangers = {0: Strangers(0.05)}
        self.now, self.free_at = START, 0
        self.forth, self.back, self.owed = deque(), deque(), Counter()
        self.random = random.Random(2).random

    @property
    def estimate(self):
        return self.ends.policer.estimator.capacity / MBIT

    def run(self, seconds, offered_mbit):
        """Senders that ignore loss, keyed by (site, number) or as a `Stranger`.

        Gives what each got, in Mbit/s.
        """
        got, ends = Counter(), self.ends
        for _ in range(int(seconds * SECOND / STEP)):
            self.now += STEP
            if self.now % HELLO_GAP_NS == 0:
                for hello in ends.mbox.hellos(self.now):
                    self._enter(hello, None)
            for who, mbit in offered_mbit.items():
                self.owed[who] += mbit * MBIT * STEP / SECOND / (WIRE - PAYLOAD + _payload(who))
                while self.owed[who] >= 1:
                    self.owed[who] -= 1
                    self._enter(self._stamp(who), who)
            while self.forth and self.forth[0][0] <= self.now:
                at, packet, who = self.forth.popleft()
                ends.chm.receive(packet, at)
                got[who] += (len(packet) + 14) / MBIT / seconds if who else 0
            self.back.extend(
                (self.now + self.delay_ms * MS, payload) for payload in ends.feedback(self.now)
            )
            while self.back and self.back[0][0] <= self.now:
                ends.mbox.receive(self.back.popleft()[1], self.now)
            if self.now % (25 * MS) == 0:
                ends.mbox.tick(self.now)
        return got

    def _stamp(self, who):
        ends = self.ends
        if not isinstance(who, Stranger):
            return ends.send(who[1], self.now, PAYLOAD, site=who[0])
        cell = int(self.random() * CELLS) if who.cell is None else who.cell
        packet = ip.udp_packet(ends.flow, bytes(who.payload))
        capability = ends.mbox.judge_stranger(packet, 0, who.lane, cell, self.now)
        return capability and ends.mbox.stamp(capability, ends.flow, packet, self.now)

    def _enter(self, packet, who):
        leaves = self.now + self.ends.policer.waits_ns(self.now)
        if not packet or self.free_at - leaves > self.buffer_ms * MS or self.random() < self.loss:
            return
        self.free_at = max(self.free_at, leaves) + int(
            (len(packet) + 14) * SECOND / (self.mbit * MBIT)
        )
        self.forth.append((self.free_at + self.delay_ms * MS, packet, who))


def _payload(who):
    return getattr(who, "payload", PAYLOAD)
