"""What the report runs. Each part gives rows, which have labels and figures."""

import os
import signal
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from multiprocessing import Pool
from typing import Any, NamedTuple

from mpproxy.lab.experiments.bypass import run_bypass
from mpproxy.lab.experiments.floods import Flood, run_flood
from mpproxy.lab.experiments.upload import run_upload
from mpproxy.lab.experiments.waves import run_waves
from mpproxy.lab.experiments.windows import run_windows, windows_flood
from mpproxy.lab.simulator import studies
from mpproxy.lab.simulator.scenario import Scenario
from mpproxy.lab.simulator.world import simulate
from mpproxy.lab.testbed.namespaces import Report
from mpproxy.lab.testbed.network import Network

_FAR = Network(delay_ms=100)
_FULL_SIZE = 10  # The `scale` study has this many times the nodes of the others.


class ReportRow(NamedTuple):
    labels: dict[str, Any]
    figures: dict[str, Any]


class ReportPart(NamedTuple):
    title: str
    columns: str  # The figures that its table shows.
    run: Callable[[int, Report], list[ReportRow]]


def _leave_signals_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # An inherited Python handler might never run in an idle pool worker.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _simulated(study: Callable[[int], studies.Rows], nodes: int, report: Report) -> list[ReportRow]:
    labels, scenarios = zip(*study(nodes), strict=True)
    rows: list[ReportRow] = []
    report(0, f"{len(labels)} simulations")
    with Pool(len(os.sched_getaffinity(0)), _leave_signals_to_the_parent) as pool:
        for own, figures in zip(labels, pool.imap(simulate, scenarios), strict=True):
            rows.append(ReportRow(own, figures))
            report(len(rows) / len(labels), ", ".join(map(str, own.values())))
    return rows


_Trials = Iterator[tuple[dict[str, Any], Callable[[Report], dict[str, Any]]]]


def _tried(trials: Callable[[], _Trials], nodes: int, report: Report) -> list[ReportRow]:
    planned = list(trials())
    rows = list[ReportRow]()
    for labels, experiment in planned:
        figures = experiment(lambda done, text: report((len(rows) + done) / len(planned), text))
        rows.append(ReportRow(labels, figures))
    return rows


def _check() -> _Trials:
    for attack in ("reactive", "flat"):
        yield {"attack": attack, "where": "testbed"}, partial(run_flood, Flood(attack, _FAR))
        scenario = Scenario(attack, is_terminated=True, settle_s=14, measure_s=10)
        yield {"attack": attack, "where": "simulator"}, partial(simulate, scenario)


def _windows() -> _Trials:
    for profile, policy, attack in product(
        studies.PROFILES, ("natural", "per_as"), ("flat", "reactive")
    ):
        flood = replace(windows_flood(attack, _FAR, 28), profile=profile, policy=policy)
        yield {"profile": profile, "policy": policy, "attack": attack}, partial(run_windows, flood)


def _upload(nodes: int, report: Report) -> list[ReportRow]:
    figures = run_upload(_FAR, report)
    return [
        ReportRow({"way": way}, figures[way]) for way in ("direct", "terminated", "passed_through")
    ]


def _premium() -> _Trials:
    yield {}, partial(run_waves, "premium", _FAR)


def _filter() -> _Trials:
    yield {}, partial(run_bypass, _FAR, 12)


def _study(title: str, columns: str, study: Callable[[int], studies.Rows]) -> ReportPart:
    return ReportPart(title, columns, partial(_simulated, study))


def _trial(title: str, columns: str, trials: Callable[[], _Trials]) -> ReportPart:
    return ReportPart(title, columns, partial(_tried, trials))


_SHARES = "good_share attacker_share link_use jain"

SIMULATED = {
    "scale": _study("Millions of attackers", _SHARES, lambda n: studies.scale(_FULL_SIZE * n)),
    "attacks": _study(
        "Attacks and policies", f"window_ratio {_SHARES} clients_jain", studies.attacks
    ),
    "mboxes": _study("Many mboxes", "jain good_share link_use grouped", studies.mboxes),
    "correlation": _study(
        "A shared bottleneck", "slr_correlation delay_correlation", studies.correlation
    ),
    "parameters": _study("Parameters", "good_window good_share", studies.parameters),
    "cunning": _study("Attackers that know the algorithm", _SHARES, studies.adaptive),
    "departures": _study(
        "Departures from the paper", f"{_SHARES} newcomer_s slr", studies.departures
    ),
}
PARTS = SIMULATED | {
    "check": _trial("The simulator beside the testbed", "good_share link_use jain", _check),
    "windows": _trial(
        "Windows and loss on real packets",
        "good_window attacker_window good_delivered attacker_delivered good_loss attacker_loss",
        _windows,
    ),
    "premium": _trial(
        "A premium client",
        "good_share_with_3_bots good_share_with_12_bots good_share_with_48_bots link_use",
        _premium,
    ),
    "filter": _trial("The filter", "leaked_packets recovery_s good_share", _filter),
    "upload": ReportPart("A 100 KB upload", "ms added added_80_to_120_kb", _upload),
}
