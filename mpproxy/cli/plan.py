"""The `plan` command."""

import itertools
import json
import sys
from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

import typer

from mpproxy.cli.options import Json, parse
from mpproxy.config.values import parse_asn
from mpproxy.routing.files import BadTable
from mpproxy.routing.relationships import Topology, read_topology
from mpproxy.routing.rerouting import Cost, cost_of, sample_victims

_STEPS_SHOWN = 20  # About how many times progress is reported.
_MEANS = Cost._fields[:3]  # These fields are averaged over the groups. The others are summed.


def plan(
    as_rel: Annotated[Path, typer.Option(metavar="FILE", help="CAIDA's AS relationships.")],
    cloud: Annotated[str, typer.Option(metavar="ASN", help="Where the mboxes would be.")],
    victim: Annotated[str | None, typer.Option(metavar="ASN", help="[default: a sample]")] = None,
    victims: Annotated[int, typer.Option(min=2, help="In the sample. Half are stubs.")] = 2000,
    seed: Annotated[int, typer.Option(min=0)] = 1,
    as_json: Json = False,
) -> None:
    """Estimate how many AS hops are added by sending a victim's traffic through a cloud."""
    from mpproxy.cli import display

    with display.progress("plan") as report:
        report(0, f"reading {as_rel.name}")
        try:
            topology = read_topology(as_rel)
        except BadTable as error:
            print(error, file=sys.stderr)
            raise typer.Exit(2) from None
        at = _index_of_as(topology, cloud, "--cloud")
        groups = (
            {"victim": [_index_of_as(topology, victim, "--victim")]}
            if victim
            else sample_victims(topology, at, victims, seed)
        )
        if groups.get("victim") == [at]:
            raise typer.BadParameter("it is the cloud itself", param_hint="--victim")
        total = sum(map(len, groups.values()))
        counter = itertools.count(1)

        def step() -> None:
            if not (done := next(counter)) % max(total // _STEPS_SHOWN, 1):
                report(done / total, f"{done} of {total} victims")

        costs = {
            kind: cost for kind, own in groups.items() if (cost := cost_of(topology, at, own, step))
        }
    if not costs:
        sys.exit(
            "mpproxy: no AS has a valid route both straight to the victim and through the cloud"
        )
    result: dict[str, Any] = {"ases": len(topology.asns), "victims": total}
    for name in Cost._fields:  # The stub ASes and the other ASes have equal weight as groups.
        values = [getattr(cost, name) for cost in costs.values()]
        result[name] = round(fmean(values), 4) if name in _MEANS else sum(values)
    for kind, cost in () if victim else costs.items():
        result[kind] = {name: round(getattr(cost, name), 4) for name in _MEANS}
    if as_json:
        print(json.dumps(result))
    else:
        display.figures(result)


def _index_of_as(topology: Topology, text: str, option: str) -> int:
    """Returns the index in the topology of the AS that an option names."""
    place = int(topology.asns.searchsorted(asn := parse(parse_asn, text, option)))
    if place == len(topology.asns) or topology.asns[place] != asn:
        raise typer.BadParameter(f"the file has no AS{asn}", param_hint=option)
    return place
