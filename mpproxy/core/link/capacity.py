"""Discovers what the link to the victim can carry.

While a queue stands at the bottleneck, the rate at which the CHM receives is the capacity: the
knee. The estimate dips under the knee to drain that queue, then rises along a cubic curve, slowly
near the knee and fast beyond it, until a queue forms again.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from mpproxy.core.base.units import MBIT, MS, SECOND
from mpproxy.core.link.meter import Sample

_FIRST_GUESS = 10.0 * MBIT  # Binds nobody: best effort is open until the link is seen full.
_LEAST_CAPACITY = 0.25 * MBIT
_HEADROOM = 1.25  # The estimate never rises further than this over what was delivered.
_BUSY_FRACTION = 0.8  # Used this fully, the estimate may be what holds the senders back.
_FORGET_NS = 10 * SECOND
_KNEE_SAMPLES = 4
_RECOVERY_STEP = 1.07
_LARGE_RESCALE = 1.5
_UNDO_NS = 3 * SECOND

_QUEUE_NS = 8 * MS
_DRAIN_NS = 500 * MS
_DEEPEST_DIP = 0.25
_DRAIN_CHECK_NS = 1500 * MS

_LOSS = 0.01
_LOST_BYTES = 3000  # Two packets may only have changed places with a probe.
_MOST_BACKGROUND_LOSS = 0.05
_SIGMAS = 2.5
_PACKET_BYTES = 1500


def _curve(seconds: float) -> float:
    """The estimate over the knee. It passes 1 in 0.7 s, 2 in 4 s and 10 in 8.4 s."""
    return 0.98 + 0.02 * seconds + 0.015 * seconds**3


@dataclass(slots=True)
class _Episode:
    """A stretch of congestion."""

    checked_ns: int
    checked_queue_ns: int
    samples: deque[Sample] = field(default_factory=lambda: deque(maxlen=_KNEE_SAMPLES))

    def delivered_rate(self) -> float:
        delivered_bytes = sum(sample.sent_bytes - sample.lost_bytes for sample in self.samples)
        return delivered_bytes * SECOND / sum(sample.delivered_ns for sample in self.samples)


class CapacityEstimator:
    def __init__(self) -> None:
        self.capacity = _FIRST_GUESS
        #: The link was full recently. Until then, and long after, the estimate is a lower bound.
        self.limited = False
        self._knee = self._knee_before = _FIRST_GUESS
        self._episode: _Episode | None = None
        self._suspect = False
        self._congested_ns = 0
        self._busy_ns = 0
        self._background_loss = 0.0
        self._background_queue_ns = 0
        self._earlier_knees: deque[tuple[int, float]] = deque(maxlen=64)  # Each, and when it ended.
        self._undone_ns = 0

    @property
    def congested(self) -> bool:
        return self._episode is not None

    def tick(self, now_ns: int) -> None:
        if now_ns - self._congested_ns > _FORGET_NS:
            self.limited = False
            self._episode = None

    def resume(self, capacity: float, now_ns: int) -> None:
        """From an earlier run's estimate of a full link."""
        self.capacity = self._knee = self._knee_before = capacity
        self.limited = True
        self._congested_ns = now_ns

    def rescale(self, factor: float) -> None:
        """Other mboxes on this bottleneck are taking some of it over from us, or giving it up."""
        factor = max(factor, min(_LEAST_CAPACITY / self.capacity, 1))
        if factor > _LARGE_RESCALE:  # So that the probing, which has begun, does not multiply it.
            self._knee = min(self._knee, self.capacity)
            self._busy_ns = 0
            self.capacity = self._knee
        self.capacity *= factor
        self._knee *= factor
        self._knee_before *= factor

    def undo_recent_cuts(self, now_ns: int) -> None:
        """A flood from around the mbox may just have been shut out. It was no smaller link."""
        recent = [knee for ended_ns, knee in self._earlier_knees if now_ns - ended_ns < _UNDO_NS]
        self._knee = self._knee_before = max(self._knee, *recent, 0)
        self.capacity = max(self.capacity, self._knee * _curve(0))
        self._suspect = False
        self._episode = None
        self._undone_ns = now_ns

    def observe(self, sample: Sample, now_ns: int) -> None:
        if sample.start_ns < self._undone_ns:
            return
        self._background_queue_ns = min(self._background_queue_ns, sample.queue_ns)
        queue_ns = sample.queue_ns - self._background_queue_ns
        lossy = self._is_lossy(sample)
        if self.limited and sample.sent_rate <= self._knee:  # We cannot have caused this loss.
            loss = min(sample.loss, _MOST_BACKGROUND_LOSS)
            self._background_loss += (loss - self._background_loss) / 10

        if not lossy and queue_ns < _QUEUE_NS:
            self._suspect = False
            self._episode = None
            self._raise(sample)
        elif self._suspect or (self.limited and sample.delivered_rate > 0.9 * self.capacity):
            self._cut(sample, queue_ns, lossy, now_ns)
        else:
            # The link may have been idle for part of this sample. A deep cut waits for a second.
            self._suspect = True

    def _is_lossy(self, sample: Sample) -> bool:
        """Whether more was lost than the path's background loss explains, even by bad luck."""
        expected = self._background_loss * sample.sent_bytes
        by_chance = expected + _SIGMAS * math.sqrt(expected * _PACKET_BYTES)
        return sample.lost_bytes > by_chance + max(_LOSS * sample.sent_bytes, _LOST_BYTES)

    def _raise(self, sample: Sample) -> None:
        most = max(self.capacity, _HEADROOM * sample.delivered_rate)
        if not self.limited:
            self.capacity = most
            return
        probing = self._knee * _curve(self._busy_ns / SECOND)
        if sample.delivered_rate > _BUSY_FRACTION * self.capacity:
            self._busy_ns += sample.end_ns - sample.start_ns
            # A stall on the path looks like a smaller link. The last knee but one gets a retrial.
            probing = max(
                probing, min(self.capacity * _RECOVERY_STEP, self._knee_before * _curve(0))
            )
        self.capacity = max(self.capacity, min(probing, max(most, self._knee)))

    def _cut(self, sample: Sample, queue_ns: int, lossy: bool, now_ns: int) -> None:
        if (episode := self._episode) is None:
            episode = self._episode = _Episode(now_ns, queue_ns)
            self._knee_before = self._knee if self.limited else self.capacity / _HEADROOM
            self._earlier_knees.append((now_ns, self._knee_before))
        episode.samples.append(sample)
        rate = max(episode.delivered_rate(), _LEAST_CAPACITY)
        # A victim may run out of packets a second before bytes. Strangers' small ones must not make
        # its link look slow. Congestion shuts them out, so later samples are without them.
        rate = max(
            rate, min(rate * max(each.weight for each in episode.samples), self._knee_before)
        )
        if self.limited and queue_ns < _QUEUE_NS and sample.sent_rate < self.capacity / 2:
            # A burst's tail may have been lost, with the link idle for the rest of the sample.
            rate = max(rate, (1 - _DEEPEST_DIP) * self.capacity)
        if len(episode.samples) == 1 or lossy or sample.delivered_rate < 0.95 * sample.sent_rate:
            self._knee = rate
            episode.checked_ns, episode.checked_queue_ns = now_ns, queue_ns
        else:
            # Deliveries that only follow our own dip say nothing against the knee.
            self._knee = max(self._knee, rate)
        if now_ns - episode.checked_ns > _DRAIN_CHECK_NS:
            if queue_ns > 0.75 * episode.checked_queue_ns:
                self._accept_delay(sample)
                return
            episode.checked_ns, episode.checked_queue_ns = now_ns, queue_ns
        self.capacity = self._knee * min(1 - min(queue_ns / _DRAIN_NS, _DEEPEST_DIP), _curve(0))
        self.limited = True
        self._suspect = True
        self._congested_ns = now_ns
        self._busy_ns = 0

    def _accept_delay(self, sample: Sample) -> None:
        """The delay did not drain, so it is a longer route or somebody else's queue."""
        self._background_queue_ns = sample.queue_ns
        self.capacity = self._knee = max(self._knee, self._knee_before)
        self._suspect = False
        self._episode = None
