"""Estimates the capacity of the link to the victim.

While there is a standing queue at the bottleneck, the rate at which the CHM receives is the
capacity. We call that rate the knee. The estimate dips under the knee to drain the queue. It then
rises along a cubic curve, slowly near the knee and fast beyond it, until a queue forms again.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from mpproxy.core.base.units import MBIT, MS, SECOND
from mpproxy.core.link.meter import Sample

_FIRST_GUESS = 10.0 * MBIT  # Limits nobody: best effort is open until the link is seen full.
_LEAST_CAPACITY = 0.25 * MBIT
_HEADROOM = 1.25  # The estimate rises to at most this multiple of the delivered rate.
_BUSY_FRACTION = 0.8  # Above this utilisation, the estimate may be what limits the senders.
_FORGET_NS = 10 * SECOND  # After this long with no congestion, the link no longer counts as full.
_KNEE_SAMPLES = 4  # The knee is measured over at most this many of the latest samples.
_RECOVERY_STEP = 1.07  # The growth for each sample, on the way back to the previous knee.
_LARGE_RESCALE = 1.5  # A `rescale` by more than this factor restarts the probing.
_UNDO_NS = 3 * SECOND  # How far back `undo_recent_cuts` reaches.

_QUEUE_NS = 8 * MS  # This much queueing delay counts as congestion.
_DRAIN_NS = 500 * MS  # The dip under the knee is sized to drain the queue in this time.
_DEEPEST_DIP = 0.25  # As a fraction of the knee.
# A delay that has not fallen by a quarter in this time is taken as background, not as our queue.
_DRAIN_CHECK_NS = 1500 * MS

_LOSS = 0.01  # Losing this fraction, beyond the background loss, counts as congestion.
_LOST_BYTES = 3000  # Up to two packets may seem lost only because a probe overtook them.
_MOST_BACKGROUND_LOSS = 0.05  # The most loss that is put down to the path, not to congestion.
_SIGMAS = 2.5  # The standard deviations by which background loss may exceed its mean.
_PACKET_BYTES = 1500


def _curve(seconds: float) -> float:
    """Returns the estimate as a multiple of the knee, after probing for this long.

    It passes 1 at 0.7 s, 2 at 4 s and 10 at 8.4 s.
    """
    return 0.98 + 0.02 * seconds + 0.015 * seconds**3


@dataclass(slots=True)
class _Episode:
    """One uninterrupted period of congestion."""

    checked_ns: int  # When we last checked that the queue is draining.
    checked_queue_ns: int  # The queueing delay at that time.
    samples: deque[Sample] = field(default_factory=lambda: deque(maxlen=_KNEE_SAMPLES))

    def delivered_rate(self) -> float:
        delivered_bytes = sum(sample.sent_bytes - sample.lost_bytes for sample in self.samples)
        return delivered_bytes * SECOND / sum(sample.delivered_ns for sample in self.samples)


class CapacityEstimator:
    """Turns the meter's samples into `capacity`, in bytes a second."""

    def __init__(self) -> None:
        self.capacity = _FIRST_GUESS
        #: Whether the link was full recently. If not, the estimate is only a lower bound.
        self.limited = False
        self._knee = self._knee_before = _FIRST_GUESS
        self._episode: _Episode | None = None
        self._suspect = False  # The last sample showed congestion.
        self._congested_ns = 0
        self._busy_ns = 0  # Time spent busy since the last cut: the position on `_curve`.
        self._background_loss = 0.0
        self._background_queue_ns = 0
        # For each recent episode: when it began, and the knee that it replaced.
        self._earlier_knees: deque[tuple[int, float]] = deque(maxlen=64)
        self._undone_ns = 0

    @property
    def congested(self) -> bool:
        return self._episode is not None

    def tick(self, now_ns: int) -> None:
        """Clears `limited` once the link has been free of congestion for long enough."""
        if now_ns - self._congested_ns > _FORGET_NS:
            self.limited = False
            self._episode = None

    def resume(self, capacity: float, now_ns: int) -> None:
        """Starts from the estimate of an earlier run, which had found the link full."""
        self.capacity = self._knee = self._knee_before = capacity
        self.limited = True
        self._congested_ns = now_ns

    def rescale(self, factor: float) -> None:
        """Scales the estimate, as other mboxes on this bottleneck take or give up capacity."""
        factor = max(factor, min(_LEAST_CAPACITY / self.capacity, 1))
        # Probing may already have found part of the freed capacity. Do not count that part twice.
        if factor > _LARGE_RESCALE:
            self._knee = min(self._knee, self.capacity)
            self._busy_ns = 0
            self.capacity = self._knee
        self.capacity *= factor
        self._knee *= factor
        self._knee_before *= factor

    def undo_recent_cuts(self, now_ns: int) -> None:
        """Restores the highest recent knee, and ignores samples that began before now.

        A change of ports may just have shut out a flood that bypassed the mbox. The loss that such
        a flood caused must not lower the estimate.
        """
        recent = [knee for ended_ns, knee in self._earlier_knees if now_ns - ended_ns < _UNDO_NS]
        self._knee = self._knee_before = max(self._knee, *recent, 0)
        self.capacity = max(self.capacity, self._knee * _curve(0))
        self._suspect = False
        self._episode = None
        self._undone_ns = now_ns

    def observe(self, sample: Sample, now_ns: int) -> None:
        """Raises the estimate after a clean sample, or cuts it after congestion."""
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
            # The link may have been idle for part of this sample, so a deep cut needs another.
            self._suspect = True

    def _is_lossy(self, sample: Sample) -> bool:
        """Whether more was lost than the background loss and its random variation explain."""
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
            # A brief stall on the path looks like a smaller link, so climb quickly back toward the
            # knee from before the last episode.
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
        # A victim may be limited in packets a second rather than bytes. Small packets from
        # unverified sources must not make its link look slow, so weigh them as full ones.
        # Congestion shuts those packets out, so later samples do not have them.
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
            # Deliveries fell only because we sent less, which is no reason to lower the knee.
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
        """Treats a delay that did not drain as background: a longer route, or another's queue."""
        self._background_queue_ns = sample.queue_ns
        self.capacity = self._knee = max(self._knee, self._knee_before)
        self._suspect = False
        self._episode = None
