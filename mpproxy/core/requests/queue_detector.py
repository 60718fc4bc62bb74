"""Tells from the timings of requests whether they are queueing at the origin.

Each request counts only as prompt or late, as in a sign test. With no queue most are prompt,
however skewed their times are, and with a queue most are late. A request is known to be late
without its answer, so an origin that answers nothing is noticed as quickly.
"""

import heapq
import math
from dataclasses import dataclass

from mpproxy.core.requests.admission_state import ANSWERED, FAILED, Timing
from mpproxy.core.requests.baselines import Baseline, Baselines

# A tally ends when one side leads by this much. If a quarter of requests are late by chance, one
# tally in 2,000 ends as late. A probe is called off on less, since that costs little.
_LATE_LEAD, _PROBE_LEAD, _DOUBTFUL_LEAD, _PROMPT_LEAD = 7, 4, 3, -4
# A late request counts again, and double, at twice its baseline's longest time and at six times.
_AGAIN, _AGAIN_WEIGHT = (2, 6), 2
_FULL = 0.9  # A request tests a limit only if it met this part of it.
# A class that is cheaper than this and than the site's main pages weighs less. It may be static
# files, which many origins serve with no worker.
_FULL_WEIGHT_S = 0.05
_MIX_MEMORY = 100
_SLOW_S = 1.5  # A class with more time than this reports too late to speak for the light senders.
_RECENT_S = 2.0  # For this long after a verdict on light senders, the heavy ones are ignored.
_MOST_OPEN = 4096


@dataclass(slots=True)
class Sample:
    """A request that is being timed."""

    start: Timing
    baseline: Baseline  # Its own class's.
    slots: list[tuple[Baseline, int]]  # Where its time is to be kept.
    seconds: float | None = math.inf  # None if its time says nothing about the origin.
    has_failed: bool = False
    times_late: int = 0


@dataclass(slots=True)
class Tally:
    """The weights of the requests since the last verdict. It is the verdict, once it has ended."""

    is_light: bool
    prompt: float = 0
    late: float = 0
    failed: float = 0  # The part of `late` that failed.
    concurrency: float = 0  # The mean number in flight that the requests met.
    baseline_concurrency: float = 0  # The same, for the requests in their baselines.

    @property
    def lead(self) -> float:
        return self.late - self.prompt

    @property
    def is_late(self) -> bool:
        return self.lead > 0

    @property
    def is_mixed(self) -> bool:
        return self.prompt > self.late / 6

    @property
    def is_failing(self) -> bool:
        return self.is_late and 2 * self.failed > self.late


class _Group:
    """The evidence from light senders, or from heavy ones."""

    def __init__(self, is_light: bool) -> None:
        self.baselines = Baselines()
        self.tally = Tally(is_light)
        self._mean_s = self._mean_square_s = 0.0  # Of the prices of recent requests.

    def count(self, sample: Sample, baseline: Baseline, is_late: bool) -> None:
        price_s, tally = baseline.price_s, self.tally
        self._mean_s += (price_s - self._mean_s) / _MIX_MEMORY
        self._mean_square_s += (price_s**2 - self._mean_square_s) / _MIX_MEMORY
        main_s = self._mean_square_s / (self._mean_s or 1)  # The price where most time is spent.
        weight = min((price_s / min(main_s, _FULL_WEIGHT_S)) ** 2, 1) if price_s else 1
        weight *= _AGAIN_WEIGHT if sample.times_late else 1
        tally.late += weight * is_late
        tally.prompt += weight * (not is_late)
        tally.failed += weight * sample.has_failed
        gain = weight / (tally.late + tally.prompt)
        tally.concurrency += (sample.start.concurrency - tally.concurrency) * gain
        tally.baseline_concurrency += (baseline.concurrency - tally.baseline_concurrency) * gain

    def verdict(self, late_lead: float) -> Tally | None:
        tally = self.tally
        if _PROMPT_LEAD < tally.lead < late_lead:
            return None
        self.tally = Tally(tally.is_light)
        return tally


class QueueDetector:
    """Judges by the light senders' requests, since a flood can make its own as slow as it likes.

    The heavy senders' requests have baselines of their own, and decide only if no light ones come.
    """

    def __init__(self) -> None:
        self.light, self.heavy = _Group(True), _Group(False)
        self.prompt_at = -math.inf  # When light senders were last found to be served on time.
        self.most_long_lived = 0  # The most that were open during a request just found prompt.
        self.most_prompt = 0  # The same, for the requests in flight.
        self._open: dict[int, Sample] = {}
        self._due: list[tuple[float, int, Sample, Baseline, _Group]] = []
        self._light_at = -math.inf
        self._since = self._overtaken_before = 0.0
        self._limit = 0

    @property
    def is_doubtful(self) -> bool:
        return self.light.tally.lead >= _DOUBTFUL_LEAD

    def price_s(self, class_id: int) -> float:
        """Returns a class's price, or zero. A queue or a flood's imitation can only raise one."""
        baselines = (group.baselines.by_class.get(class_id) for group in (self.light, self.heavy))
        return min((each.price_s for each in baselines if each and each.price_s), default=0)

    def begin(self, start: Timing, slack_s: float) -> None:
        group = self.light if start.is_light else self.heavy
        own = group.baselines.of(start.class_id)
        baselines = [own] if own.price_s else [own, group.baselines.unfamiliar]
        slots = [(each, each.choose(start.crowd, start.at)) for each in baselines]
        sample = Sample(start, own, [(each, slot) for each, slot in slots if slot is not None])
        self._open[start.serial] = sample
        if len(self._open) > _MOST_OPEN:  # A worker has died, or its reports were lost.
            _close(self._open.pop(next(iter(self._open))), None, start.at)
        if (baseline := baselines[-1]).due_s < math.inf:
            judge = group if baseline is own and own.due_s < _SLOW_S else self.heavy
            due = start.at + baseline.due_s + slack_s + start.grace * own.price_s
            heapq.heappush(self._due, (due, id(sample), sample, baseline, judge))

    def end(self, end: Timing) -> Sample | None:
        """Returns the request's sample, unless its beginning was missed."""
        if sample := self._open.pop(end.serial, None):
            seconds = end.at - sample.start.at
            sample.has_failed = end.state == FAILED
            _close(sample, {ANSWERED: seconds, FAILED: math.inf}.get(end.state), end.at)
            if end.state == ANSWERED:
                sample.baseline.note_answer(seconds)
        return sample

    def verdict(self, now: float, *, is_probing: bool) -> Tally | None:
        """Counts the requests that have come due. Returns a tally that has ended, if it decides."""
        self.most_long_lived = self.most_prompt = 0
        while self._due and self._due[0][0] <= now:
            due, _, sample, baseline, group = heapq.heappop(self._due)
            if sample.seconds is not None:
                self._judge(sample, baseline, group, due, sample.start.at + sample.seconds > due)
        light = self.light.verdict(_PROBE_LEAD if is_probing else _LATE_LEAD)
        heavy = self.heavy.verdict(_LATE_LEAD)
        if light:
            self._light_at = now
            self.prompt_at = -math.inf if light.is_late else now
        # While calm, a pile of unfamiliar requests is the first sign of a flood.
        if heavy and (heavy.is_failing or (heavy.is_late and not (light or self._limit))):
            return heavy
        return light if now - self._light_at < _RECENT_S else heavy

    def _judge(
        self, sample: Sample, baseline: Baseline, group: _Group, due: float, is_late: bool
    ) -> None:
        start = sample.start
        if sample.times_late and not (is_late and start.at > self._overtaken_before):
            return  # If a later request has been prompt, this one is slow in itself.
        if start.at >= self._since and (
            sample.times_late or start.concurrency >= _FULL * self._limit
        ):
            group.count(sample, baseline, is_late)
        if not is_late:
            self.most_long_lived = max(self.most_long_lived, start.long_lived)
            self.most_prompt = max(self.most_prompt, start.concurrency)
            if group is self.light:
                self._overtaken_before = max(self._overtaken_before, start.at)
        elif baseline is sample.baseline:
            is_open = start.serial in self._open
            if is_open and baseline.longest_s < math.inf and sample.times_late < len(_AGAIN):
                due += max(_AGAIN[sample.times_late] * baseline.longest_s - baseline.due_s, 0)
                heapq.heappush(self._due, (due, id(sample), sample, baseline, group))
            sample.times_late += 1

    def restart(self, since: float, limit: int) -> None:
        """Takes as evidence only the requests that begin from now on, and test the limit if any."""
        self._since, self._limit = since, limit
        self.light.tally, self.heavy.tally = Tally(True), Tally(False)

    def relearn(self) -> None:
        self.light.baselines, self.heavy.baselines = Baselines(), Baselines()


def _close(sample: Sample, seconds: float | None, now: float) -> None:
    sample.seconds = seconds
    for baseline, slot in sample.slots:
        baseline.fill(slot, sample.start.crowd, seconds, now)
