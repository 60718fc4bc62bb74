"""The `lab` commands that repeat the paper's evaluation."""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from mpproxy.cli.lab.testbed import Engine, Profile, run_and_print, with_network
from mpproxy.cli.options import Json
from mpproxy.lab.testbed.network import Network

_Attack = Literal["reactive", "flat", "shrew", "sampled", "ticked", "turncoat", "careful"]


def add_to(lab: typer.Typer, experiments: typer.Typer) -> None:
    lab.command()(report)
    for experiment in (scale, windows, upload, soak, regulars):
        experiments.command(experiment.__name__, help=experiment.__doc__)(experiment)


def scale(
    millions: Annotated[
        int, typer.Option(min=1, max=10, help="Millions of attackers to stand for.")
    ] = 1,
    attack: _Attack = "reactive",
    policy: Literal["per_sender", "natural"] = "per_sender",
    profile: Profile = "default",
    nodes: Annotated[
        int, typer.Option(min=110, max=20_000, help="Senders that are really simulated.")
    ] = 5000,
    mboxes: Annotated[int, typer.Option(min=1, max=20)] = 1,
    coordinate: Annotated[bool, typer.Option(help="Whether several mboxes coordinate.")] = True,
    seed: int = 1,
    as_json: Json = False,
) -> None:
    """Simulate a scaled-down botnet of millions on 40 Gbit/s. It needs no privilege."""
    from mpproxy.lab.simulator.scenario import at_scale
    from mpproxy.lab.simulator.world import simulate

    scenario = at_scale(millions * 1e6, nodes, attack=attack, policy=policy, profile=profile)
    scenario = replace(scenario, mboxes=mboxes, coordinate=coordinate and mboxes > 1, seed=seed)
    run_and_print("scale", partial(simulate, scenario), as_json)


@with_network(delay="100ms")
def windows(
    network: Network,
    attack: Literal["reactive", "flat"] = "reactive",
    policy: Literal["per_as", "natural"] = "per_as",
    profile: Profile = "default",
    measure: Annotated[int, typer.Option(min=2, max=600, help="In seconds.")] = 28,
    as_json: Json = False,
) -> None:
    """Windows and loss over time, for a good AS and three that attack."""
    from mpproxy.lab.experiments.windows import run_windows, windows_flood

    flood = windows_flood(attack, network, measure)
    run_and_print(
        "windows", partial(run_windows, replace(flood, policy=policy, profile=profile)), as_json
    )


@with_network(delay="100ms")
def upload(network: Network, as_json: Json = False) -> None:
    """How long 100 KB take to send, with and without an mbox."""
    from mpproxy.lab.experiments.upload import run_upload

    run_and_print("upload", partial(run_upload, network), as_json)


def soak(
    minutes: Annotated[int, typer.Option(min=1, max=20)] = 1,
    engine: Engine = "auto",
    as_json: Json = False,
) -> None:
    """A mixed flood, with reloads and blocks. It reports memory and files."""
    from mpproxy.lab.experiments.soak import run_soak

    run_and_print("soak", partial(run_soak, Network(engine=engine), 60 * minutes), as_json)


def regulars(
    count: Annotated[int, typer.Option(min=1, max=2_000_000, help="How many.")] = 1_000_000,
    as_json: Json = False,
) -> None:
    """What a million regulars cost in memory, on disk and in time to start."""
    from mpproxy.lab.experiments.regulars import run_regulars

    run_and_print("regulars", partial(run_regulars, count), as_json)


def report(
    out: Annotated[Path, typer.Option(metavar="FOLDER", file_okay=False)] = Path("report"),
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="PART", help="A part's name, or `simulated`. Repeatable."),
    ] = None,
    nodes: Annotated[
        int,
        typer.Option(min=110, max=5000, help="Simulated senders. `scale` has ten times as many."),
    ] = 500,
) -> None:
    """Repeat the paper's evaluation, and write tables and charts. It takes 15 to 20 minutes."""
    from mpproxy.cli import display
    from mpproxy.lab.report.parts import PARTS, SIMULATED

    try:
        from mpproxy.lab.report.folder import publish, store
    except ModuleNotFoundError:
        sys.exit("mpproxy: the charts need matplotlib; install mpproxy with its `report` extra")
    names = [n for name in only or PARTS for n in (SIMULATED if name == "simulated" else [name])]
    if set(names) - PARTS.keys():
        raise typer.BadParameter(f"choose from simulated, {', '.join(PARTS)}", param_hint="--only")
    try:
        out.mkdir(parents=True, exist_ok=True)
        page = publish(out)
        for name in names:
            with display.progress(name) as progress:
                store(out, name, PARTS[name].run(nodes, progress))
            publish(out)
    except (OSError, ValueError) as error:
        sys.exit(f"mpproxy: {error}")
    print(page)
