"""Request policing with one rule switched off, or with a plain gradient limiter, for comparison.

Each variant changes one modelled mbox from outside, so the product needs no switches.
"""

import math
from collections.abc import Callable
from functools import partial
from statistics import fmean
from typing import Any

from mpproxy.core.requests.admission_state import NO_CAP
from mpproxy.core.requests.concurrency_limit import State
from mpproxy.core.requests.queue_detector import Sample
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


def _with_estimator(**values: object) -> Prepare:
    return _after_each_estimate(lambda mbox: vars(mbox.controller.estimator).update(values))


def _no_guard(mbox: ModelMbox) -> None:
    if mbox.controller.estimator.state is State.CALM:
        mbox.state.limits.limit = 1 << 20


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
        vars(mbox.controller.estimator.trial)["observe"] = self._observe
        events.every(0.1, self._update, 0)

    def _observe(self, sample: Sample) -> None:
        if sample.seconds and not sample.has_failed:
            self._latest_s.append(sample.seconds)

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
    "no-guard": _after_each_estimate(_no_guard),
    "no-blind-growth": _with_call("guard", "tick", lambda tick, *others: tick(*others[:-1], True)),
    "no-slow-floor": _with_load(slow=0),
    "no-undo": _with_call("trial", "has_helped", lambda has_helped: has_helped() or None),
    "no-dip": _with_call("", "_must_dip", lambda *_: False),
    "no-hold": _with_estimator(_hold_s=1e-9),
    "no-light-group": _with_timing(is_light=True),
    "no-grace": _with_timing(grace=0),
    "no-small-origin": _with_call("detector", "begin", lambda begin, start, _: begin(start, 0.01)),
    "no-stretch": _with_limits(stretch=1),
    "no-slowdown": _with_load(is_surging=True),
    "no-lane": _with_limits(lane=0),
    "no-burst": _no_burst,
    "no-long-polls": _with_limits(is_prompt=False),
    "no-long-lived-cap": _with_limits(most_long_lived=NO_CAP),
}
