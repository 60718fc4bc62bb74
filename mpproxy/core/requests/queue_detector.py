"""Tells from the timings of requests whether they are queueing at the origin.

Each request counts only as prompt or late, as in a sign test. With no queue most are prompt,
however skewed their times are, and with a queue most are late. A request is known to be late
without its answer, so an origin that answers nothing is noticed as quickly.
"""

import math
from dataclasses import dataclass, replace

from mpproxy.core.requests.admission_state import ANSWERED, FAILED, LATE, Timing
from mpproxy.core.requests.prices import Price, Prices

# A tally ends when one side leads by this much, with a late request counting twice. So it ends as
# late if over a third are late. If one in eight is late by chance, one tally in 1,000 does.
_LATE_LEAD, _PROMPT_LEAD = 11, 4
# A class that is cheaper than this and than the site's main pages weighs less. It may be static
# files, which many origins serve with no worker.
_FULL_WEIGHT_S = 0.05
_MIX_MEMORY = 100
_YOUNG_WEIGHT = 0.25  # By a young price, there is a queue only if two in three requests are late.
_SLOW_S = 1.0  # A class this slow reports too late to speak for the light senders.
_FLAKY = 0.25  # A class that fails this often with no queue says nothing by failing.
_RECENT_S = 2.0  # For this long after a verdict on light senders, the heavy ones are ignored.


@dataclass(slots=True)
class Tally:
    """The weights of the requests since the last verdict. It is the verdict, once it has ended."""

    is_light: bool
    prompt: float = 0
    late: float = 0
    failed: float = 0  # The part of `late` that failed.
    company: float = 0  # The sum of the prompt ones' weights times their concurrencies.

    @property
    def lead(self) -> float:
        return 2 * self.late - self.prompt

    @property
    def is_failing(self) -> bool:
        return self.is_late and 2 * self.failed > self.late

    @property
    def is_late(self) -> bool:
        return self.lead > 0


class _Group:
    """The evidence from light senders, or from heavy ones."""

    def __init__(self, is_light: bool) -> None:
        self.prices = Prices()
        self.tally = Tally(is_light)
        self.learned_at = 0.0  # The concurrency at which recent requests' prices were learned.
        self._mean_s = self._mean_square_s = 0.0  # Of the prices of recent requests.

    def count(self, timing: Timing, price: Price, is_late: bool) -> None:
        self._mean_s += (price.seconds - self._mean_s) / _MIX_MEMORY
        self._mean_square_s += (price.seconds**2 - self._mean_square_s) / _MIX_MEMORY
        main_s = self._mean_square_s / (self._mean_s or 1)  # The price where most time is spent.
        weight = min(price.seconds / min(main_s, _FULL_WEIGHT_S), 1) ** 2 if main_s else 1
        self.learned_at += (price.concurrency - self.learned_at) * weight / 8
        tally = self.tally
        if is_late:
            weight *= _YOUNG_WEIGHT if price.is_young and timing.state != FAILED else 1
            tally.late += weight
            tally.failed += weight * (timing.state == FAILED)
        else:
            tally.prompt += weight
            tally.company += weight * (timing.ahead + 1)

    def verdict(self) -> Tally | None:
        tally = self.tally
        if -_PROMPT_LEAD < tally.lead < _LATE_LEAD:
            return None
        self.tally = Tally(tally.is_light)
        return tally


class QueueDetector:
    """Judges by the light senders' requests, since a flood can make its own as slow as it likes.

    The heavy senders' requests have prices of their own, and decide only if no light ones come.
    """

    def __init__(self) -> None:
        self.light, self.heavy = _Group(True), _Group(False)
        self.late_at = -math.inf  # When light senders were last found to be late.
        self.was_misled = False  # A price has turned out to include a queue. The reader clears it.
        self._judged_at = -math.inf
        self._since = 0.0

    def observe(self, timing: Timing, slack_s: float, *, is_queued: bool, counts: bool) -> None:
        """Learns from a timing, and also takes it as evidence if it `counts`."""
        group = self.light if timing.is_light else self.heavy
        by_class = group.prices.by_class
        if timing.class_id not in by_class and timing.class_id in self.light.prices.by_class:
            by_class[timing.class_id] = replace(self.light.prices.by_class[timing.class_id])
        known = by_class.get(timing.class_id)
        price = known or group.prices.unfamiliar
        if counts and price.is_settled and timing.began >= self._since:
            judge = group if price.seconds < _SLOW_S else self.heavy
            if timing.state == FAILED:
                if known and price.failure_rate < _FLAKY:
                    judge.count(timing, price, True)
            elif timing.state != ANSWERED:
                judge.count(timing, price, timing.state == LATE)
            elif not known:
                judge.count(timing, price, timing.seconds > price.due_s + slack_s)
        if timing.state in (ANSWERED, FAILED):
            group.prices.learn(timing, is_queued)
            self.was_misled |= price.has_fallen
            price.has_fallen = False

    def verdict(self, now: float) -> Tally | None:
        """Returns a tally that has just ended, if it decides."""
        light, heavy = self.light.verdict(), self.heavy.verdict()
        if light:
            self._judged_at = now
            self.late_at = now if light.is_late else self.late_at
        if heavy and heavy.is_failing:
            return heavy
        return light if now - self._judged_at < _RECENT_S else heavy

    def is_prompt(self, now: float) -> bool:
        """Whether light senders have just been found to be served on time."""
        return self._judged_at > max(self.late_at, now - 1)

    def learned_at(self, now: float) -> float:
        """Returns the concurrency at which the prices that now decide were learned."""
        return (self.light if now - self._judged_at < _RECENT_S else self.heavy).learned_at

    def doubt_prices(self) -> None:
        """Lets the next few answers with less company than before replace each price."""
        for prices in (self.light.prices, self.heavy.prices):
            for price in (prices.unfamiliar, *prices.by_class.values()):
                price.weight = min(price.weight, 1)

    def restart(self, since: float) -> None:
        """Takes as evidence only the requests that begin from this time on."""
        self._since = since
        for group in (self.light, self.heavy):
            group.tally = Tally(group.tally.is_light)

    def relearn(self, since: float) -> None:
        """Discards the prices. New ones come from the requests that begin from this time on."""
        self.restart(since)
        self.light.prices, self.heavy.prices = Prices(since), Prices(since)
