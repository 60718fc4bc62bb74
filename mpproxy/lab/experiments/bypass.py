"""Attackers who know the victim's address go around the mbox, then steal the filter's secret."""

import re
from collections import Counter
from contextlib import ExitStack
from dataclasses import asdict
from statistics import fmean
from typing import Any

from mpproxy.lab.actors.counting_origin import REPORT_GAP_S
from mpproxy.lab.actors.forgeries import MARK
from mpproxy.lab.experiments.floods import ALONE_S, OVERLOAD, WARM_UP_S, Watch, start_clients
from mpproxy.lab.experiments.passthrough import start_forger
from mpproxy.lab.testbed.addresses import ROUTER_HOST, VICTIM_NET
from mpproxy.lab.testbed.namespaces import Report, begin, require, wait_until
from mpproxy.lab.testbed.network import Network, Testbed

_GOOD = 3
_SCANNERS = 6
_JOIN_S = 2
_RECOVERED = 0.85
_COUNT_LEAKS = f"""
add table inet lab
add chain inet lab leaks {{ type filter hook prerouting priority -500; }}
add rule inet lab leaks meta l4proto udp @th,64,32 0x{MARK.hex()} counter
"""


def run_bypass(network: Network, seconds: int, report: Report) -> dict[str, Any]:
    """The scan lasts `seconds`, and so does the flood on the stolen ports."""
    require({"nft": "nftables"})
    with ExitStack() as stack:
        bed = Testbed(stack, network, _GOOD)
        side = bed.side_road()
        filtering = bed.start_filter()
        bed.victim.run("nft", "-f", "-", stdin=_COUNT_LEAKS)
        point = bed.plan.address(VICTIM_NET, ROUTER_HOST)
        daemons = [bed.start_chm(filter={"points": point, "overlap": "1s"}), bed.start_mbox()]
        packets_per_s = OVERLOAD * network.rate_bit // 8 // 1500 // _SCANNERS
        scanners = [start_forger(bed, side, "scan", packets_per_s) for _ in range(_SCANNERS)]
        origin = bed.start_origin()
        first = start_clients(bed, "upload", 0, 1, 1)
        others = start_clients(bed, "upload", 1, _GOOD - 1, 1)
        good = [bed.plan.client(number) for number in range(_GOOD)]
        total_s = WARM_UP_S + ALONE_S + _JOIN_S + 2 * seconds
        watch = Watch(
            origin, [*daemons, filtering, first, others, *scanners], good, total_s, report
        )
        begin(first)
        alone = watch.alone(daemons[1])
        begin(others)
        watch.rates("joining", _JOIN_S)
        wait_until(lambda: len(_open_pairs(bed)) == 1, "the filter to have one pair open")

        for scanner in scanners:
            begin(scanner)
        scanned = watch.rates("scan", seconds).total()
        leaked = _leaks(bed)
        denied = _denied(bed)
        (stolen,) = _open_pairs(bed)
        steps: list[tuple[float, int]] = []

        def record_step(rates: Counter[str]) -> None:
            steps.append((rates.total() / alone, _leaks(bed)))

        for scanner in scanners:
            begin(scanner, *stolen)
        after_theft = watch.rates("stolen", seconds, record_step).total()
    return asdict(network) | {
        "denied_packets": denied,
        "leaked_packets": leaked,
        "leaked_after_theft": steps[-1][1] - leaked,
        "recovery_s": _recovery_s(steps),
        "good_share": round((scanned + after_theft) / 2 / alone, 3),
    }


def _recovery_s(steps: list[tuple[float, int]]) -> float | None:
    """The time until leaks have stopped and the good senders have their share for a second."""
    window = round(1 / REPORT_GAP_S)
    for start in range(1, len(steps) - window + 1):
        is_closed = steps[start - 1][1] == steps[-1][1]
        if is_closed and fmean(use for use, _ in steps[start : start + window]) >= _RECOVERED:
            return start * REPORT_GAP_S
    return None


def _open_pairs(bed: Testbed) -> list[tuple[str, str]]:
    return re.findall(r"sport (\d+) udp dport (\d+)", bed.router.shell("nft list ruleset"))


def _leaks(bed: Testbed) -> int:
    return _packets(bed.victim.shell("nft list table inet lab"))


def _denied(bed: Testbed) -> int:
    return _packets(bed.router.shell("nft list counters"))


def _packets(listing: str) -> int:
    return sum(map(int, re.findall(r"packets (\d+)", listing)))
