"""The paper's testbed: one good AS and three that attack, with windows and loss over time."""

import json
from contextlib import ExitStack
from dataclasses import asdict
from statistics import fmean
from typing import Any

from mpproxy.core.link.policer import FULL_PACKET_BYTES
from mpproxy.lab.experiments.floods import Flood, Watch, prepare_attack, start_clients
from mpproxy.lab.testbed.addresses import ADMIN, PAYLOAD_BYTES
from mpproxy.lab.testbed.namespaces import Report, begin, require
from mpproxy.lab.testbed.network import Network, Testbed

_ATTACKERS = 3
_FLOWS = 50


def windows_flood(attack: str, network: Network, seconds: int) -> Flood:
    return Flood(attack, network, bots=_ATTACKERS, flows=_FLOWS, measure_s=seconds)


def run_windows(flood: Flood, report: Report) -> dict[str, Any]:
    """A window is the larger of a sender's share and what it delivers, as a part of the link."""
    require({"curl": "curl"})
    with ExitStack() as stack:
        bed = Testbed(stack, flood.network, flood.bots + 1)
        addresses = [bed.plan.client(number) for number in range(flood.bots + 1)]
        (bed.folder / "asns.tsv").write_text(
            "".join(f"{a}\t{a}\t{64500 + n}\n" for n, a in enumerate(addresses))
        )
        site = {"policy": flood.policy, "profile": flood.profile}
        admin = {"listen": ADMIN}
        daemons = [
            bed.start_chm(),
            bed.start_mbox(site, asn_file="asns.tsv", admin=admin, workers=1),
        ]
        origin = bed.start_origin()
        bots = prepare_attack(bed, flood)
        good = start_clients(bed, "upload", 0, 1, 1)
        watch = Watch(origin, [*daemons, good], addresses[:1], flood.measure_s, report)
        for load in filter(None, (bots, good)):
            begin(load)
        link = flood.network.rate_bit / 8
        series: dict[str, list[float]] = {}
        for _ in range(flood.measure_s):
            rates = watch.rates("attack", 1)
            for name, members in (("good", addresses[:1]), ("attacker", addresses[1:])):
                got = [
                    rates[address] * FULL_PACKET_BYTES / PAYLOAD_BYTES / link for address in members
                ]
                shares, losses = zip(
                    *(_as_policed(bed, address) for address in members), strict=True
                )
                windows = (max(own, share / link) for own, share in zip(got, shares, strict=True))
                for key, values in (("window", windows), ("delivered", got), ("loss", losses)):
                    series.setdefault(f"{name}_{key}", []).append(round(fmean(values), 3))
    last = {name: round(fmean(values[len(values) // 2 :]), 3) for name, values in series.items()}
    settings = {name: getattr(flood, name) for name in ("attack", "policy", "profile")}
    return asdict(flood.network) | settings | last | {"series": series}


def _as_policed(bed: Testbed, address: str) -> tuple[float, float]:
    use = json.loads(bed.ask_admin(f"api/v1/why?address={address}"))["sites"][0]["link"]
    return (use["share"] or 0, use["loss"]) if use else (0, 0)
