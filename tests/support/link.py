"""Both ends of a tunnel with a drop-tail link between them, on explicit time."""

import random
from collections import Counter, deque
from typing import NamedTuple

from mpproxy.core.base.units import MBIT, MS, SECOND
from mpproxy.core.link.unverified import BUCKETS, UnverifiedSources
from mpproxy.core.tunnel.pmtu import KEEPALIVE_GAP_NS
from mpproxy.core.wire import ip
from tests.support.tunnel import START, Ends

STEP = 5 * MS
PAYLOAD, WIRE = 1404, 1514


class UnverifiedSource(NamedTuple):
    traffic_class: int
    bucket: int | None  # None for a new address each time.
    payload: int = PAYLOAD


class Path:
    def __init__(self, mbit, delay_ms=50, buffer_ms=50, loss=0.0, **options):
        self.mbit, self.delay_ms, self.buffer_ms, self.loss = mbit, delay_ms, buffer_ms, loss
        self.ends = Ends(**options)
        self.ends.policer.unverified = {0: UnverifiedSources(0.05)}
        self.now, self.free_at = START, 0
        self.forth, self.back, self.owed = deque(), deque(), Counter()
        self.random = random.Random(2).random

    @property
    def estimate(self):
        return self.ends.policer.estimator.capacity / MBIT

    def run(self, seconds, offered_mbit):
        """Senders that ignore loss, keyed by (site, number) or as an `UnverifiedSource`.

        Gives what each got, in Mbit/s.
        """
        got, ends = Counter(), self.ends
        for _ in range(int(seconds * SECOND / STEP)):
            self.now += STEP
            if self.now % KEEPALIVE_GAP_NS == 0:
                for hello in ends.mbox.keepalives(self.now):
                    self._enter(hello, None)
            for sender, mbit in offered_mbit.items():
                self.owed[sender] += (
                    mbit * MBIT * STEP / SECOND / (WIRE - PAYLOAD + _payload(sender))
                )
                while self.owed[sender] >= 1:
                    self.owed[sender] -= 1
                    self._enter(self._stamp(sender), sender)
            while self.forth and self.forth[0][0] <= self.now:
                at, packet, sender = self.forth.popleft()
                ends.chm.receive(packet, at)
                got[sender] += (len(packet) + 14) / MBIT / seconds if sender else 0
            self.back.extend(
                (self.now + self.delay_ms * MS, payload) for payload in ends.feedback(self.now)
            )
            while self.back and self.back[0][0] <= self.now:
                ends.mbox.receive(self.back.popleft()[1], self.now)
            if self.now % (25 * MS) == 0:
                ends.mbox.tick(self.now)
        return got

    def _stamp(self, sender):
        ends = self.ends
        if not isinstance(sender, UnverifiedSource):
            return ends.send(sender[1], self.now, PAYLOAD, site=sender[0])
        bucket = int(self.random() * BUCKETS) if sender.bucket is None else sender.bucket
        packet = ip.udp_packet(ends.flow, bytes(sender.payload))
        capability = ends.mbox.judge_unverified(packet, 0, sender.traffic_class, bucket, self.now)
        return capability and ends.mbox.stamp(capability, ends.flow, packet, self.now)

    def _enter(self, packet, sender):
        leaves = self.now + self.ends.policer.waits_ns(self.now)
        if not packet or self.free_at - leaves > self.buffer_ms * MS or self.random() < self.loss:
            return
        self.free_at = max(self.free_at, leaves) + int(
            (len(packet) + 14) * SECOND / (self.mbit * MBIT)
        )
        self.forth.append((self.free_at + self.delay_ms * MS, packet, sender))


def _payload(sender):
    return getattr(sender, "payload", PAYLOAD)
