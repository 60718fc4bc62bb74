"""Runs many cases, holds each to the targets, and reports the worst."""

import gc
import os
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import fmean
from typing import Any

from mpproxy.lab.request_model.family import attack_case, calm_case
from mpproxy.lab.request_model.run import run_direct, run_policed
from mpproxy.lab.request_model.variants import VARIANTS
from mpproxy.lab.testbed.namespaces import Report

_WORST = 5
_COLLECT_AT = 200_000  # A run makes many small objects, and collecting them often is slow.

Verdict = dict[str, Any]


def judge_calm(seed: int, variant: str = "mpproxy") -> Verdict:
    """With no attack nothing is refused, and the p95 is within 20% plus 10 ms of no mbox's."""
    case = calm_case(seed)
    direct_s = run_direct(case, seed)[0].p95_s()
    runs = run_policed(case, seed, VARIANTS[variant])
    refused = sum(run.refused + run.cut for run in runs)
    p95_s = min(runs[0].p95_s(), 99)
    slowdown = p95_s / (1.2 * direct_s + 0.01)
    return {
        "seed": seed,
        "passed": not refused and slowdown <= 1,
        "badness": slowdown + bool(refused),
        "refused": refused,
        "p95_s": round(p95_s, 3),
        "direct_p95_s": round(direct_s, 3),
    } | case.about


def judge_attack(seed: int, variant: str = "mpproxy") -> Verdict:
    """Under attack 99% of visitors' pages are served, and the origin is 80% usefully busy."""
    case = attack_case(seed)
    runs = run_policed(case, seed, VARIANTS[variant])
    start_s, end_s = case.measure_from_s, case.seconds
    served = runs[0].served(start_s)
    work_s = sum(run.work_s(start_s, end_s) for run in runs)
    # Downloads that nobody reads are no useful work, and there is too little other demand.
    use = work_s / (end_s - start_s) / case.origin.capacity(end_s)
    is_busy = use >= 0.8 or case.about["flood"] == "unread"
    return {
        "seed": seed,
        "passed": served >= 0.99 and is_busy,
        "badness": 1 - served + (0 if is_busy else 0.8 - use),
        "served": round(served, 3),
        "use": round(use, 2),
        "is_busy": is_busy,
    } | case.about


def run_sweep(seeds: range, variants: Sequence[str], report: Report) -> dict[str, Any]:
    """With one variant, its figures are top-level keys. With more, each's are under its name."""
    results = {}
    cores = len(os.sched_getaffinity(0))
    done, total = 0, 2 * len(seeds) * len(variants)
    with ProcessPoolExecutor(cores, initializer=gc.set_threshold, initargs=(_COLLECT_AT,)) as pool:
        for variant in variants:
            calm: list[Verdict] = []
            attack: list[Verdict] = []
            for judge, verdicts in ((judge_calm, calm), (judge_attack, attack)):
                for verdict in pool.map(partial(judge, variant=variant), seeds):
                    verdicts.append(verdict)
                    report((done := done + 1) / total, f"{variant}, seed {verdict['seed']}")
            results[variant] = _summarise(calm, attack, with_worst=len(variants) == 1)
    return results if len(variants) > 1 else results[variants[0]]


def _summarise(calm: list[Verdict], attack: list[Verdict], with_worst: bool) -> dict[str, Any]:
    def about(verdicts: list[Verdict]) -> dict[str, Any]:
        failed = sorted((v for v in verdicts if not v["passed"]), key=lambda v: -v["badness"])
        worst = {v["seed"]: _describe(v) for v in failed[:_WORST]}
        counts = {"seeds": len(verdicts), "passed": len(verdicts) - len(failed)}
        return counts | (
            {"failed": [v["seed"] for v in failed], "worst": worst} if with_worst else {}
        )

    return {
        "calm": {"with_refusals": sum(bool(v["refused"]) for v in calm)} | about(calm),
        "attack": {
            "mean_served": round(fmean(v["served"] for v in attack), 3),
            "under_99_served": sum(v["served"] < 0.99 for v in attack),
            "under_80_busy": sum(not v["is_busy"] for v in attack),
        }
        | about(attack),
    }


def _describe(verdict: Verdict) -> str:
    hidden = "seed", "passed", "badness", "is_busy"
    return " ".join(f"{k}={v}" for k, v in verdict.items() if k not in hidden and v)
