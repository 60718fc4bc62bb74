"""The commands that run experiments: `demo` and `lab`."""

import json
from dataclasses import replace
from typing import Annotated, Literal

import typer

from mpproxy.cli.options import Json, group, parse
from mpproxy.config.values import parse_duration, quantity
from mpproxy.core.units import MS, SECOND

app = group("Experiments on real packets, in network namespaces of their own.")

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
    from mpproxy.lab.floods import ATTACKS

    print(
        json.dumps(ATTACKS)
        if as_json
        else "\n".join(f"{n:10} {about}" for n, about in ATTACKS.items())
    )


@app.command()
def run(
    name: Annotated[str, typer.Argument(help="One that `mpproxy lab list` names.")],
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
    """Run one experiment."""
    from mpproxy.cli import display
    from mpproxy.lab.floods import ATTACKS, Flood, run_flood
    from mpproxy.lab.testbed import Network

    if name not in ATTACKS:
        raise typer.BadParameter(
            f"no such experiment; choose from {', '.join(ATTACKS)}", param_hint="NAME"
        )
    network = Network(
        rate_bit=parse(_parse_rate, rate, "--rate"),
        delay_ms=parse(_parse_milliseconds, delay, "--delay"),
        buffer_ms=parse(_parse_milliseconds, buffer, "--buffer"),
        congestion_control=cc,
        ip_version=6 if ipv6 else 4,
    )
    flood = Flood(
        name,
        network,
        profile=profile,
        policy=policy,
        defended=not undefended,
        bots=bots,
        flows=flows,
        rate_after_bit=parse(_parse_rate, rate_after, "--rate-after") if rate_after else None,
        measure_s=measure,
    )
    with display.progress(name) as report:
        result = run_flood(flood, report)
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
