"""Causes each fault in turn, and reports what it cost."""

import json
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from mpproxy.lab.actors.fault_probes import VISITORS
from mpproxy.lab.experiments.faults.catalogue import Injection, injections
from mpproxy.lab.experiments.faults.deployment import FullDeployment
from mpproxy.lab.experiments.faults.observer import SLOW_S, Observer
from mpproxy.lab.testbed.namespaces import LabError, Report, wait_until

_CALM_S, _FLOOD_S = 6.0, 6.0  # Before the first fault.
_QUIET_S = 2 * SLOW_S + 0.5  # A fault is over once nothing has gone wrong for this long.
_LONGEST_RECOVERY_S = 20.0


def run_faults(engines: Sequence[str], only: Sequence[str], report: Report) -> dict[str, Any]:
    """Runs the faults whose names contain one of `only`, or all, on each engine."""
    rows = []
    for number, engine in enumerate(engines):
        with ExitStack() as stack:
            deployment = FullDeployment(stack, engine)
            chosen = _choose(injections(deployment), only)
            report(number / len(engines), f"{engine}: starting")
            observer = _start_load(deployment)
            for done, injection in enumerate(chosen, 1):
                figures = _try(injection, deployment, observer)
                rows.append({"engine": engine, "fault": injection.name} | figures)
                cost = "{lost} lost, {slow} slow, recovered in {recovery_s} s".format_map(figures)
                part = (number + done / len(chosen)) / len(engines)
                report(part, f"{engine}: {injection.name}: {cost}")
    return {
        "faults": rows,
        "longest_recovery_s": max(row["recovery_s"] for row in rows),
        "all_recovered": all(row["has_recovered"] for row in rows),
        "all_named": all(False not in (row["in_health"], row["in_log"]) for row in rows),
        "stored_lost": sorted({name for row in rows for name in row["stored_lost"]}),
    }


def _choose(every: list[Injection], only: Sequence[str]) -> list[Injection]:
    chosen = [each for each in every if not only or any(word in each.name for word in only)]
    if not chosen:
        raise LabError(f"no such fault; choose from {', '.join(each.name for each in every)}")
    return chosen


def _start_load(deployment: FullDeployment) -> Observer:
    observer = Observer(deployment)
    time.sleep(_CALM_S)
    wait_until(lambda: deployment.count_regulars() >= VISITORS, "the visitors to be regulars", 90)
    observer.start_flood()
    time.sleep(_FLOOD_S)
    _wait_for_quiet(observer, time.monotonic())
    return observer


def _try(injection: Injection, deployment: FullDeployment, observer: Observer) -> dict[str, Any]:
    daemon = deployment.daemons[injection.daemon]
    logged = len(daemon.log)
    observer.forget()
    began_s = mended_s = time.monotonic()
    injection.cause()
    if injection.mend:
        time.sleep(injection.lasts_s)
        mended_s = time.monotonic()
        injection.mend()
    has_recovered = _wait_for_quiet(observer, mended_s)
    requests = [each for each in observer.requests.values() if each.ended_s]
    name = injection.reported_as
    events = map(json.loads, daemon.log[logged:].splitlines() if name else ())
    return {
        "requests": len(requests),
        "lost": sum(each.status != 200 for each in requests),
        "slow": sum(each.status == 200 and each.is_troubled(0) for each in requests),
        "bot_requests": observer.bot_requests,
        "bypassed": len(observer.bypassed_s),
        "recovery_s": round(max(observer.last_trouble_s() - mended_s, 0), 2),
        "has_recovered": has_recovered,
        "in_health": _is_in_health(injection, observer, began_s),
        # A first process that is killed cannot log.
        "in_log": any(e.get("fault", "").startswith(name) for e in events) if name else None,
        "stored_lost": deployment.lost_state(),
    }


def _wait_for_quiet(observer: Observer, since_s: float) -> bool:
    """Returns False if the trouble does not end."""
    while time.monotonic() < since_s + _LONGEST_RECOVERY_S:
        time.sleep(0.1)
        observer.update()
        quiet_s = time.monotonic() - max(since_s, observer.last_trouble_s())
        if quiet_s > _QUIET_S and not observer.is_waiting():
            return True
    return False


def _is_in_health(injection: Injection, observer: Observer, began_s: float) -> bool | None:
    """Whether `/healthz` named the fault. One that was over between two probes is "repaired"."""
    if not (answers := observer.health.get(injection.daemon)):
        return None  # The filter has no admin listener.
    if not injection.reported_as:
        return any(not health for _, health in answers)
    for at_s, health in answers:
        if not health:
            continue
        repaired = [] if injection.mend else health["repaired"]
        since = [fault for fault in repaired if at_s - fault["ended_s_ago"] > began_s - 0.1]
        if any(
            fault["name"].startswith(injection.reported_as) for fault in health["faults"] + since
        ):
            return True
    return False
