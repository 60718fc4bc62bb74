"""The table that `lab run http-rate` prints."""

from collections.abc import Mapping
from typing import Any

from mpproxy.lab.experiments.http_rate.jobs import IDLE_CONNECTIONS, JOBS

_NAMES = "mpproxy", "nginx", "haproxy"
_ROW = "{:15}{:12}{:>8}{:>9}{:>9}{:>8}{:>9}  {}"


def print_rates(result: Mapping[str, Any]) -> None:
    def cell(key: str, form: str) -> str:
        return format(result[key], form) if key in result else "-"

    print()
    print(_ROW.format("job", "unit", *_NAMES, "/nginx", "/haproxy", "% busy"))
    for job in result["jobs"]:
        suffix, form = ("mb", ".1f") if JOBS[job].load == "idle" else ("by_cpu", ",")
        amounts = [cell(f"{job}_{name}_{suffix}", form) for name in _NAMES]
        ratios = [cell(f"{job}_over_{name}_by_cpu", ".2f") for name in _NAMES[1:]]
        busy = " ".join(cell(f"{job}_{name}_busy", ".0%").rstrip("%") for name in _NAMES)
        print(_ROW.format(job, JOBS[job].unit, *amounts, *ratios, busy))
    print()
    print(
        "Rates are for each CPU second. A server that is less busy batches less, and looks slower."
    )
    if held := [result[f"{job}_connections"] for job in result["jobs"] if JOBS[job].load == "idle"]:
        print(f"MB held is a server's growth for {IDLE_CONNECTIONS:,} idle connections.")
        if held[0] < IDLE_CONNECTIONS:
            print(f"It is scaled up from {held[0]:,}, since `ulimit -Hn` allows no more.")
    for job, reason in result["left_out"].items():
        print(f"{job} has no figure for mpproxy: {reason}.")
