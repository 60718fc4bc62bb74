"""Request policing with one rule switched off, or with a plain gradient limiter, for comparison.

Each variant changes one modelled mbox from outside, so the product needs no switches.
"""

import math
from collections.abc import Callable
from functools import partial
from statistics import fmean
from typing import Any

from mpproxy.core.requests.admission_state import NO_CAP, SampleKind, Timing
from mpproxy.core.requests.limit.queue_detector import TimedRequest
from mpproxy.lab.request_model.events import Events
from mpproxy.lab.request_model.mbox import ModelMbox
from mpproxy.lab.request_model.run import Prepare


def _after_each_estimate(change: Callable[[ModelMbox], object]) -> Prepare:
    return lambda mbox, _: mbox.after_estimate.append(lambda: change(mbox))


def _with_limits(**values: float) -> Prepare:
    def overrule(mbox: ModelMbox) -> None:
        for name, value in values.items():
            setattr(mbox.state.limits, name, value)

    return _after_each_estimate(overrule)


def _with_call(part: str, method: str, change: Callable[..., Any]) -> Prepare:
    """Gives a method of one of the estimator's parts, and its arguments, to `change`."""

    def prepare(mbox: ModelMbox, _: Events) -> None:
        owner = getattr(mbox.controller.estimator, part, mbox.controller.estimator)
        vars(owner)[method] = partial(change, getattr(owner, method))

    return prepare


def _with_load(**values: float) -> Prepare:
    return _with_call(
        "", "tick", lambda tick, now, gap_s, load: tick(now, gap_s, load._replace(**values))
    )


def _with_timing(**values: float) -> Prepare:
    return _with_call(
        "detector", "begin", lambda begin, start, slack_s: begin(start._replace(**values), slack_s)
    )


def _with_fields(part: str, **values: object) -> Prepare:
    """Overwrites fields of one of the estimator's parts whenever it has been ticked."""

    def prepare(mbox: ModelMbox, events: Events) -> None:
        def tick(own_tick: Callable[..., Any], *arguments: Any) -> Any:
            result = own_tick(*arguments)
            vars(getattr(mbox.controller.estimator, part)).update(values)
            return result

        _with_call(part, "tick", tick)(mbox, events)

    return prepare


def _no_calm_limit(mbox: ModelMbox) -> None:
    if not mbox.controller.estimator.is_limited:
        mbox.state.limits.limit = 1 << 20


def _no_pacing(mbox: ModelMbox, _: Events) -> None:
    for worker in vars(mbox)["_workers"]:
        vars(worker.admission)["_pacer"].holds = lambda *_: False


def _no_burst(mbox: ModelMbox, _: Events) -> None:
    vars(mbox.controller.shares)["_burst"] = [0, 0, 0]


class _Gradient:
    """Scales the limit by the long-term mean latency over the latest, and adds its square root.

    It takes the place of the limit alone. The order and refusal are the product's.
    """

    def __init__(self, mbox: ModelMbox, events: Events) -> None:
        self._mbox = mbox
        self._limit = 20.0
        self._long_term_s = 0.0
        self._latest_s: list[float] = []
        _with_call("detector", "end", self._observe)(mbox, events)
        events.every(0.1, self._update, 0)

    def _observe(
        self, end: Callable[[Timing], TimedRequest | None], timing: Timing
    ) -> TimedRequest | None:
        if (sample := end(timing)) and sample.seconds and not sample.has_failed:
            self._latest_s.append(sample.seconds)
        return sample

    def _update(self) -> None:
        if len(self._latest_s) >= 10:
            latest_s = fmean(self._latest_s)
            self._latest_s.clear()
            self._long_term_s += (latest_s - self._long_term_s) / (600 if self._long_term_s else 1)
            gradient = min(max(1.5 * self._long_term_s / latest_s, 0.5), 1)
            if 2 * sum(self._mbox.state.in_flight) >= self._limit:
                self._limit += (self._limit * (gradient - 1) + math.sqrt(self._limit)) / 5
        self._mbox.controller.least = self._mbox.controller.most = int(self._limit)


VARIANTS: dict[str, Prepare | None] = {
    "mpproxy": None,
    "gradient": _Gradient,
    "no-calm-limit": _after_each_estimate(_no_calm_limit),
    "no-surge-test": _with_fields("surge", is_surging=True),
    "no-slow-count": _with_load(slow=0),
    "no-poll-room": _with_load(unproven=0),
    "no-dip": _with_call("", "_must_dip", lambda *_: False),
    "no-relearning": _with_fields("detector", _late_when_quiet=0),
    "no-alarm": _with_fields("detector", _alarm_until=0),
    "no-class-weight": _with_call("detector", "_trust_in", lambda *_: 1),
    "no-second-vote": _with_call(
        "detector", "_vote", lambda vote, sample, *rest: sample.times_late or vote(sample, *rest)
    ),
    "no-kinds": _with_timing(kind=SampleKind.BULK),
    "no-grace": _with_timing(grace=0),
    "no-small-origin": _with_call("detector", "begin", lambda begin, start, _: begin(start, 0.01)),
    "no-pacing": _no_pacing,
    "no-lane": _with_limits(lane=0),
    "no-burst": _no_burst,
    "no-long-polls": _with_limits(is_prompt=False),
    "no-long-lived-cap": _with_limits(most_long_lived=NO_CAP),
}
