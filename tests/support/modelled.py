"""Runs hand-written cases on the lab's model of request policing."""

from mpproxy.lab.request_model.clients import Ask, ModelCrowd
from mpproxy.lab.request_model.family import Case
from mpproxy.lab.request_model.origin import OriginShape
from mpproxy.lab.request_model.run import run_policed


def crowd(count, rate, cost_s, target=b"/page", kind="plain", **options):
    """Clients that make single requests. `cost_s` may be a function of a random generator."""

    def page(draws):
        return [Ask(target, cost_s(draws) if callable(cost_s) else cost_s, kind)]

    return ModelCrowd(count, rate, page, **{"is_steady": True} | options)


def visitors(cost_s=0.02, scale=1):
    return crowd(60, 0.5 * scale, cost_s, patience_s=max(2, 8 * cost_s))


def run(crowds, seconds, prepare=None, allocator=None, seed=1, **origin):
    return run_policed(Case(OriginShape(**origin), crowds, seconds), seed, prepare, allocator)


def use(runs, start_s, end_s, workers=8):
    return sum(each.work_s(start_s, end_s) for each in runs) / (end_s - start_s) / workers


class Watch:
    """Pass it to `run` as `prepare`. It keeps what the controller published, ten times a second."""

    def __init__(self, **controller):
        self.moments = []
        self._settings = controller

    def __call__(self, mbox, events):
        vars(mbox.controller).update(self._settings)

        def note():
            limits = mbox.state.limits
            moment = {name: getattr(limits, name) for name in ("limit", "overloaded", "flooded")}
            self.moments.append(moment | {"in_flight": sum(mbox.state.in_flight)})

        events.every(0.1, note, 0.1)

    def all(self, name, start_s=0, end_s=1000):
        return [moment[name] for moment in self.moments[int(10 * start_s) : int(10 * end_s)]]
