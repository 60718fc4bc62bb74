"""Three mboxes behind one bottleneck and a fourth behind another, with and without coordination."""

import json
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

from mpproxy.config.values import Endpoint
from mpproxy.core.base.units import MBIT
from mpproxy.lab.experiments.floods import Watch, jain, start_clients
from mpproxy.lab.testbed.addresses import ADMIN, ROUTER_HOST, VICTIM_NET
from mpproxy.lab.testbed.namespaces import BackgroundProcess, Report, begin, require
from mpproxy.lab.testbed.network import Network, Testbed

#: Each mbox's first client, and how many it has. The last mbox has a link of its own.
_CLIENTS_BY_MBOX = {"a": (0, 1), "b": (1, 3), "c": (4, 12), "d": (16, 4)}
_SHARING = "abc"
_SPREADER = 20  # The client that sends through all three of the sharing mboxes.
_FLOWS = 4
_LONGEST_GROUPING_S, _LONGEST_RECOVERY_S = 30, 12
_EVEN_OUT_S = 5  # Once the mboxes have found each other, their shares take this long to even out.


class FleetScenario:
    def __init__(self, stack: ExitStack, network: Network, *, coordinate: bool) -> None:
        require({"redis-server": "redis-server", "curl": "curl"})
        self.bed = bed = Testbed(stack, network, _SPREADER + 1)
        self.beds = {"a": bed} | {name: bed.another_mbox(_SPREADER + 1) for name in "bcd"}
        bed.second_link(self.beds["d"])
        redis = Endpoint(bed.plan.address(VICTIM_NET, ROUTER_HOST), 6379)  # Before the bottleneck.
        options = "--save", "", "--protected-mode", "no", "--logfile", "/dev/stderr"
        BackgroundProcess(bed.router, bed.folder / "redis.log", "redis-server", *options).wait_for(
            "Ready"
        )
        self.origin = bed.start_origin()
        self.chm = bed.start_chm(mboxes=[each.address for each in self.beds.values()])
        self.mboxes = {
            name: each.start_mbox(
                workers=1,
                admin={"listen": ADMIN},
                blocks_file=f"blocks.{name}.json",
                fleet={"redis": f"redis://{redis}", "name": name, "coordinate": coordinate},
            )
            for name, each in self.beds.items()
        }

    def prepare_load(self) -> list[BackgroundProcess]:
        groups = [*_CLIENTS_BY_MBOX.items(), *((name, (_SPREADER, 1)) for name in _SHARING)]
        return [start_clients(self.beds[name], "upload", *own, _FLOWS) for name, own in groups]

    def shared_with(self, name: str) -> list[str]:
        text = self.beds[name].ask_admin("api/v1/status")
        return list(json.loads(text)["sites"][0]["link"]["shared_with"])

    def clients(self, names: str) -> list[str]:
        groups = (
            range(first, first + count) for first, count in map(_CLIENTS_BY_MBOX.__getitem__, names)
        )
        return [
            self.bed.plan.client(number) for group in (*groups, [_SPREADER]) for number in group
        ]


def run_fleet(network: Network, settle_s: int, measure_s: int, report: Report) -> dict[str, Any]:
    result = run_together(network, settle_s, measure_s, lambda done, text: report(0.6 * done, text))
    with ExitStack() as stack:
        fleet = FleetScenario(stack, network, coordinate=False)
        load = fleet.prepare_load()
        watch = _watch(
            fleet, settle_s + measure_s, lambda done, text: report(0.6 + 0.4 * done, text)
        )
        for each in load:
            begin(each)
        watch.rates("apart", settle_s)
        apart = _figures(fleet, watch.rates("measuring", measure_s), result["alone_mbit"] * MBIT)
    return asdict(network) | result | {"without_coordination": apart}


def run_together(network: Network, settle_s: int, measure_s: int, report: Report) -> dict[str, Any]:
    with ExitStack() as stack:
        fleet = FleetScenario(stack, network, coordinate=True)
        first, *load = fleet.prepare_load()
        watch = _watch(fleet, 7 + settle_s + measure_s + _LONGEST_RECOVERY_S, report)
        begin(first)
        alone = watch.alone(fleet.mboxes["a"])
        for each in load:
            begin(each)
        grouped_s = _wait_for_group(fleet, watch)
        watch.rates("together", max(settle_s - (grouped_s or settle_s), _EVEN_OUT_S))
        figures = _figures(fleet, watch.rates("measuring", measure_s), alone)
        groups = {name: fleet.shared_with(name) for name in _CLIENTS_BY_MBOX}
        is_grouped = bool(groups["d"]) or any("d" in group for group in groups.values())
        figures |= {"grouped_s": grouped_s, "shared_with": groups, "fourth_grouped": is_grouped}
        return figures | {
            "freed_s": _kill_one(fleet, watch, alone),
            "alone_mbit": round(alone / MBIT, 3),
        }


def _watch(fleet: FleetScenario, total_s: int, report: Report) -> Watch:
    others = [fleet.chm, *(mbox for name, mbox in fleet.mboxes.items() if name != "c")]
    return Watch(fleet.origin, others, [fleet.bed.plan.client(0)], total_s, report)


def _wait_for_group(fleet: FleetScenario, watch: Watch) -> int | None:
    """Returns the seconds until the sharing mboxes all know each other. That varies by chance."""
    for seconds in range(1, _LONGEST_GROUPING_S + 1):
        watch.rates("finding the group", 1)
        if all(len(fleet.shared_with(name)) >= len(_SHARING) - 1 for name in _SHARING):
            return seconds
    return None


def _kill_one(fleet: FleetScenario, watch: Watch, alone: float) -> float | None:
    """Kills the busiest mbox. Returns the seconds until the other two fill the link again."""
    fleet.mboxes["c"].process.kill()
    began = time.monotonic()
    watch.catch_up()
    for _ in range(_LONGEST_RECOVERY_S):
        rates = watch.rates("one dead", 1)
        if sum(rates[client] for client in fleet.clients("ab")) > 0.85 * alone:
            return round(time.monotonic() - began, 1)
    return None


def _figures(fleet: FleetScenario, rates: Counter[str], alone: float) -> dict[str, Any]:
    each = [rates[client] for client in fleet.clients(_SHARING)]
    fair = sum(each) / len(each)
    by_mbox = {name: [rates[client] for client in fleet.clients(name)[:-1]] for name in _SHARING}
    return {
        "jain": round(jain(each), 3),
        "link_use": round(sum(each) / alone, 3),
        "spreader_share": round(each[-1] / fair, 2),
        "share_by_mbox": {
            name: round(sum(own) / len(own) / fair, 2) for name, own in by_mbox.items()
        },
    }
