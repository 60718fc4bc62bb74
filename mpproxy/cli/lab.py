"""The commands that run experiments: `demo` and `lab`."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

import typer

from mpproxy.cli.options import Json, group, parse
from mpproxy.config.values import parse_duration, quantity
from mpproxy.core.units import MS, SECOND
from mpproxy.lab.namespaces import Report

app = group("Experiments on real traffic, on loopback or in network namespaces of their own.")
experiments = group("Run one experiment. `mpproxy lab list` names them.")
app.add_typer(experiments, name="run", subcommand_metavar="NAME [OPTIONS]")

_RATE_UNITS = {"kbit": 10**3, "mbit": 10**6, "gbit": 10**9}


def demo(as_json: Json = False) -> None:
    """Flood a small site inside a testbed, undefended and then defended."""
    from mpproxy.cli import display
    from mpproxy.lab.floods import Flood, run_flood

    flood = Flood("reactive", settle_s=6, measure_s=8)
    results = {}
    display.say(
        f"One good client uploads over a 20 Mbit/s link. Then {flood.bots} bots, which also pass "
        f"the redirect, run {flood.flows} uploads each."
    )
    for name, defended in (("undefended", False), ("defended", True)):
        with display.progress(name) as report:
            results[name] = run_flood(replace(flood, defended=defended), report)
    if as_json:
        print(json.dumps(results))
    else:
        display.comparison(results)


@app.command("list")
def list_experiments(as_json: Json = False) -> None:
    """Name the experiments."""
    about = {command.name: command.help for command in experiments.registered_commands}
    print(json.dumps(about) if as_json else "\n".join(f"{n:10} {about[n]}" for n in about))


@experiments.command("shrew", help="The flat attack, 1 s on and 1 s off.")
@experiments.command("flat", help="Bots send UDP at 3 times the link's rate.")
@experiments.command("reactive", help="Bots run many TCP uploads each.")
def packet_flood(
    context: typer.Context,
    profile: Literal["default", "paper"] = "default",
    policy: Literal["per_sender", "natural"] = "per_sender",
    rate: Annotated[str, typer.Option(help="The link's rate.")] = "20mbit",
    delay: Annotated[
        str, typer.Option(help="Added to the round trip from mbox to victim.")
    ] = "0ms",
    buffer: Annotated[str, typer.Option(help="The bottleneck's queue.")] = "50ms",
    cc: Annotated[
        Literal["cubic", "bbr", "reno"], typer.Option(help="Congestion control.")
    ] = "cubic",
    bots: Annotated[int, typer.Option(min=0, max=200)] = 9,
    flows: Annotated[int, typer.Option(min=1, max=100, help="Each bot's uploads.")] = 20,
    rate_after: Annotated[
        str | None, typer.Option(help="Change the link's rate to this in mid-attack.")
    ] = None,
    measure: Annotated[int, typer.Option(min=2, max=1200, help="Seconds to measure for.")] = 10,
    ipv6: Annotated[bool, typer.Option("--ipv6", help="Use IPv6 throughout.")] = False,
    undefended: Annotated[
        bool, typer.Option("--undefended", help="Tunnel, but do not police.")
    ] = False,
    as_json: Json = False,
) -> None:
    from mpproxy.lab.floods import Flood, run_flood
    from mpproxy.lab.testbed import Network

    network = Network(
        rate_bit=parse(_parse_rate, rate, "--rate"),
        delay_ms=parse(_parse_milliseconds, delay, "--delay"),
        buffer_ms=parse(_parse_milliseconds, buffer, "--buffer"),
        congestion_control=cc,
        ip_version=6 if ipv6 else 4,
    )
    flood = Flood(
        str(context.info_name),
        network,
        profile=profile,
        policy=policy,
        defended=not undefended,
        bots=bots,
        flows=flows,
        rate_after_bit=parse(_parse_rate, rate_after, "--rate-after") if rate_after else None,
        measure_s=measure,
    )
    _conduct(flood.attack, partial(run_flood, flood), as_json)


@experiments.command("http-rate", help="Requests a second on one core, beside nginx and HAProxy.")
def http_rate(
    connections: Annotated[int, typer.Option(min=1, max=1000)] = 64,
    seconds: Annotated[int, typer.Option(min=1, max=60, help="Of each turn.")] = 1,
    rounds: Annotated[int, typer.Option(min=1, max=20)] = 5,
    as_json: Json = False,
) -> None:
    from mpproxy.lab.http_rate import run_http_rate

    _conduct("http-rate", partial(run_http_rate, connections, seconds, rounds), as_json)


def _conduct(name: str, experiment: Callable[[Report], dict[str, Any]], as_json: bool) -> None:
    from mpproxy.cli import display

    with display.progress(name) as report:
        result = experiment(report)
    if as_json:
        print(json.dumps(result))
    else:
        display.figures(result)


def _parse_rate(text: str) -> int:
    rate_bit = quantity(text.lower().removesuffix("/s"), _RATE_UNITS, "mbit kbit")
    if not 10**6 <= rate_bit <= 10**9:
        raise ValueError(f'"{text}" is out of range; write from "1mbit" to "1gbit"')
    return rate_bit


def _parse_milliseconds(text: str) -> float:
    duration_ns = 0 if text in ("0", "0ms", "0s") else parse_duration(text)
    if duration_ns > SECOND:
        raise ValueError(f'"{text}" is too long; write at most "1s"')
    return duration_ns / MS
