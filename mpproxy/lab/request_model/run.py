"""Runs one case, with or without the mbox."""

from collections.abc import Callable

from mpproxy.core.shares.allocator import Allocator
from mpproxy.lab.request_model.clients import CrowdRun
from mpproxy.lab.request_model.events import Events
from mpproxy.lab.request_model.family import Case
from mpproxy.lab.request_model.mbox import Direct, ModelMbox
from mpproxy.lab.request_model.origin import ModelOrigin

_AFTER_S = 32.0  # The clients stop asking at the end of a case, and this long is left for answers.

#: Changes an mbox before a run, or watches it.
Prepare = Callable[[ModelMbox, Events], object]


def run_direct(case: Case, seed: int) -> list[CrowdRun]:
    events = Events()
    return _run(case, seed, events, Direct(ModelOrigin(case.origin, events, seed)))


def run_policed(
    case: Case, seed: int, prepare: Prepare | None = None, allocator: Allocator | None = None
) -> list[CrowdRun]:
    events = Events()
    origin, sites = (
        ModelOrigin(case.origin, events, seed),
        1 + max(each.site for each in case.crowds),
    )
    mbox = ModelMbox(origin, events, seed, allocator or Allocator(), sites)
    if prepare:
        prepare(mbox, events)
    return _run(case, seed, events, mbox)


def _run(case: Case, seed: int, events: Events, proxy: Direct | ModelMbox) -> list[CrowdRun]:
    runs = [
        CrowdRun(crowd, number, seed, events, proxy, case.seconds)
        for number, crowd in enumerate(case.crowds)
    ]
    events.run(case.seconds)
    # The first crowd is the visitors, and so is any other that loads assets as a browser does.
    browsers = [run for run, crowd in zip(runs, case.crowds, strict=True) if crowd.connections]
    pages = [page for run in (runs[0], *browsers) for page in run.pages]
    while events.elapsed_s < case.seconds + _AFTER_S and any(page.left > 0 for page in pages):
        events.run(1)
    return runs
