"""Request policing with one rule switched off, or with a plain gradient limiter, for comparison.

Each variant changes one modelled mbox from outside, so the product needs no switches.
"""

import math
from collections.abc import Callable
from statistics import fmean

from mpproxy.core.requests.admission_state import ANSWERED, NO_CAP, Timing
from mpproxy.core.requests.concurrency_limit import Load, State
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


def _with_load(change: Callable[[Load], Load]) -> Prepare:
    def prepare(mbox: ModelMbox, _: Events) -> None:
        estimator = mbox.controller.estimator
        tick = estimator.tick
        vars(estimator)["tick"] = lambda now, gap_s, load: tick(now, gap_s, change(load))

    return prepare


def _with_estimator(**values: object) -> Prepare:
    return _after_each_estimate(lambda mbox: vars(mbox.controller.estimator).update(values))


def _no_guard(mbox: ModelMbox) -> None:
    if mbox.controller.estimator.state is State.CALM:
        mbox.state.limits.limit = 1 << 20


def _no_burst(mbox: ModelMbox, _: Events) -> None:
    vars(mbox.controller.shares)["_burst"] = [0, 0, 0]


def _one_group(mbox: ModelMbox, _: Events) -> None:
    estimator = mbox.controller.estimator
    observe = estimator.observe
    vars(estimator)["observe"] = lambda timing, slack_s: observe(
        timing._replace(is_light=True), slack_s
    )


class _Gradient:
    """Scales the limit by the long-term mean latency over the latest, and adds its square root.

    It takes the place of the limit alone. The order and refusal are the product's.
    """

    def __init__(self, mbox: ModelMbox, events: Events) -> None:
        self._mbox = mbox
        self._limit = 20.0
        self._long_term_s = 0.0
        self._latest_s: list[float] = []
        estimator = mbox.controller.estimator
        observe = estimator.observe

        def observe_too(timing: Timing, slack_s: float) -> None:
            observe(timing, slack_s)
            if timing.state == ANSWERED:
                self._latest_s.append(timing.seconds)

        vars(estimator)["observe"] = observe_too
        events.every(0.1, self._update, 0)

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
    "no-blind-growth": _with_load(lambda load: load._replace(unpriced=0)),
    "no-useful-bound": _with_load(lambda load: load._replace(useful=1 << 20)),
    "no-undo": _after_each_estimate(lambda mbox: vars(mbox.controller.estimator)["_trial"].end()),
    "no-dip": _with_load(lambda load: load._replace(is_flooded=False)),
    "no-hold": _with_estimator(_hold_rounds=0),
    "no-light-group": _one_group,
    "no-small-origin": _with_limits(slack_s=0.01),
    "no-pacing": _with_limits(gap_s=0),
    "no-lane": _with_limits(lane=0),
    "no-burst": _no_burst,
    "no-long-polls": _with_limits(is_prompt=False),
    "no-long-lived-cap": _with_limits(most_long_lived=NO_CAP),
}
