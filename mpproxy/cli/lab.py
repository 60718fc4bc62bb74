"""The `lab` commands."""

import json
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal

import typer

from mpproxy.cli.options import Json, group, parse
from mpproxy.config.values import parse_duration, quantity
from mpproxy.core.units import MS, SECOND
from mpproxy.lab.namespaces import Report
from mpproxy.lab.testbed import Network

app = group("Experiments on real traffic, on loopback or in network namespaces of their own.")
experiments = group("Run one experiment. `mpproxy lab list` names them.")
app.add_typer(experiments, name="run", subcommand_metavar="NAME [OPTIONS]")

Rate = Annotated[str, typer.Option(help="The link's rate.")]
Delay = Annotated[str, typer.Option(help="Added to the round trip from mbox to victim.")]
Buffer = Annotated[str, typer.Option(help="The bottleneck's queue.")]
Algorithm = Annotated[Literal["cubic", "bbr", "reno"], typer.Option(help="Congestion control.")]
Ipv6 = Annotated[bool, typer.Option("--ipv6", help="Use IPv6 throughout.")]
Seconds = Annotated[int, typer.Option(min=2, max=300, help="In seconds, for each phase.")]
Engine = Annotated[Literal["auto", "ebpf", "nfqueue"], typer.Option(help="At both ends.")]
_RATE_UNITS = {"kbit": 10**3, "mbit": 10**6, "gbit": 10**9}


@app.command("list")
def list_experiments(as_json: Json = False) -> None:
    """Name the experiments."""
    about = {
        command.name or command.callback.__name__: command.help
        for command in experiments.registered_commands
        if command.callback
    }
    print(json.dumps(about) if as_json else "\n".join(f"{n:12} {about[n]}" for n in about))


@experiments.command("shrew", help="The flat attack, 1 s on and 1 s off.")
@experiments.command("flat", help="Bots send UDP at 3 times the link's rate.")
@experiments.command("reactive", help="Bots run many TCP uploads each.")
def packet_flood(
    context: typer.Context,
    profile: Literal["default", "paper"] = "default",
    policy: Literal["per_sender", "natural"] = "per_sender",
    rate: Rate = "20mbit",
    delay: Delay = "0ms",
    buffer: Buffer = "50ms",
    cc: Algorithm = "cubic",
    bots: Annotated[int, typer.Option(min=0, max=200)] = 9,
    flows: Annotated[int, typer.Option(min=1, max=100, help="Each bot's uploads.")] = 20,
    rate_after: Annotated[
        str | None, typer.Option(help="Change the link's rate to this in mid-attack.")
    ] = None,
    measure: Annotated[int, typer.Option(min=2, max=1200, help="Seconds to measure for.")] = 10,
    ipv6: Ipv6 = False,
    engine: Engine = "auto",
    undefended: Annotated[
        bool, typer.Option("--undefended", help="Tunnel, but do not police.")
    ] = False,
    as_json: Json = False,
) -> None:
    from mpproxy.lab.floods import Flood, run_flood

    flood = Flood(
        str(context.info_name),
        network_of(rate, delay, buffer, cc, ipv6, engine),
        profile=profile,
        policy=policy,
        defended=not undefended,
        bots=bots,
        flows=flows,
        rate_after_bit=parse(_parse_rate, rate_after, "--rate-after") if rate_after else None,
        measure_s=measure,
    )
    conduct(flood.attack, partial(run_flood, flood), as_json)


@experiments.command("premium", help="A tier that reserves half the link, as bots are added.")
@experiments.command("per-as", help="A good AS's share of the link, as three others add bots.")
def waves(
    context: typer.Context,
    rate: Rate = "20mbit",
    delay: Delay = "0ms",
    buffer: Buffer = "50ms",
    cc: Algorithm = "cubic",
    ipv6: Ipv6 = False,
    engine: Engine = "auto",
    as_json: Json = False,
) -> None:
    from mpproxy.lab.waves import run_waves

    name = str(context.info_name)
    conduct(
        name, partial(run_waves, name, network_of(rate, delay, buffer, cc, ipv6, engine)), as_json
    )


@experiments.command(help="A UDP flood, then many flows, against TLS and iperf3 that pass through.")
def passthrough(
    rate: Rate = "20mbit",
    delay: Delay = "100ms",
    buffer: Buffer = "50ms",
    cc: Algorithm = "cubic",
    ipv6: Ipv6 = False,
    engine: Engine = "auto",
    settle: Seconds = 8,
    measure: Seconds = 12,
    as_json: Json = False,
) -> None:
    from mpproxy.lab.passthrough import run_passthrough

    network = network_of(rate, delay, buffer, cc, ipv6, engine)
    conduct("passthrough", partial(run_passthrough, network, settle, measure), as_json)


@experiments.command(help="One packet from each of a million forged sources, against pass-through.")
def forged(
    sources: Annotated[int, typer.Option(min=1, max=4_000_000)] = 1_000_000,
    packet_rate: Annotated[int, typer.Option(min=3000, max=200_000, help="A second.")] = 20_000,
    rate: Rate = "20mbit",
    delay: Delay = "0ms",
    cc: Algorithm = "cubic",
    ipv6: Ipv6 = False,
    engine: Engine = "auto",
    as_json: Json = False,
) -> None:
    from mpproxy.lab.passthrough import run_forged

    network = network_of(rate, delay, "50ms", cc, ipv6, engine)
    conduct("forged", partial(run_forged, network, sources, packet_rate), as_json)


@experiments.command(help="6 sources go around the mbox, scan ports, then steal the right ones.")
def bypass(
    rate: Rate = "20mbit",
    delay: Delay = "0ms",
    buffer: Buffer = "50ms",
    cc: Algorithm = "cubic",
    ipv6: Ipv6 = False,
    engine: Engine = "auto",
    measure: Seconds = 12,
    as_json: Json = False,
) -> None:
    from mpproxy.lab.bypass import run_bypass

    conduct(
        "bypass",
        partial(run_bypass, network_of(rate, delay, buffer, cc, ipv6, engine), measure),
        as_json,
    )


@experiments.command("packet-rate", help="Packets a second on one core, for both engines.")
def packet_rate(
    rounds: Annotated[int, typer.Option(min=1, max=20, help="Each figure is their median.")] = 7,
    as_json: Json = False,
) -> None:
    from mpproxy.lab.packet_rate import run_packet_rate

    conduct("packet-rate", partial(run_packet_rate, rounds), as_json)


@experiments.command("mixed", help="No attack: pages that take from 1 ms to 2 s.")
@experiments.command("busy", help="No attack: one client asks 200 times a second.")
@experiments.command("costly", help="40 bots ask once a second for a page that takes 400 ms.")
@experiments.command("quiet", help="200 bots ask 8 times a second.")
@experiments.command("loud", help="20 bots ask 80 times a second.")
def request_flood(
    context: typer.Context,
    workers: Annotated[
        int | None, typer.Option(min=1, max=1000, help="The origin's. [default: 8; mixed: 128]")
    ] = None,
    page: Annotated[str, typer.Option(help="How long a page takes. Rates scale to suit.")] = "20ms",
    measure: Annotated[int, typer.Option(min=2, max=600, help="Seconds to measure for.")] = 10,
    cold: Annotated[bool, typer.Option("--cold", help="Start in mid-attack.")] = False,
    peers: Annotated[bool, typer.Option(help="Also run nginx and HAProxy.")] = True,
    as_json: Json = False,
) -> None:
    from mpproxy.lab.namespaces import require
    from mpproxy.lab.overload import Overload, run_overload

    name = str(context.info_name)
    if not (page_ms := parse(_parse_milliseconds, page, "--page")):
        raise typer.BadParameter("write more than zero", param_hint="--page")
    workers = workers or (128 if name == "mixed" else 8)
    overload = Overload(name, workers, page_ms, 0 if cold else 2, measure_s=measure)
    require({"nginx": "nginx-light", "haproxy": "haproxy"} if peers else {})
    defences = ["mpproxy", "nginx", "haproxy"] if peers else ["mpproxy"]
    conduct(name, partial(run_overload, overload, defences), as_json)


@experiments.command("http-rate", help="Requests a second on one core, beside nginx and HAProxy.")
def http_rate(
    connections: Annotated[int, typer.Option(min=1, max=1000)] = 64,
    seconds: Annotated[int, typer.Option(min=1, max=60, help="Of each turn.")] = 1,
    rounds: Annotated[int, typer.Option(min=1, max=20)] = 5,
    as_json: Json = False,
) -> None:
    from mpproxy.lab.http_rate import run_http_rate

    conduct("http-rate", partial(run_http_rate, connections, seconds, rounds), as_json)


@experiments.command("source-as", help="A thief of an address, against its AS's proxy.")
@experiments.command("multipath", help="A thief of an address, on the path of two mboxes of three.")
def proofs(context: typer.Context, as_json: Json = False) -> None:
    from mpproxy.lab.proofs import run_multipath, run_source_as

    name = str(context.info_name)
    conduct(name, run_multipath if name == "multipath" else run_source_as, as_json)


@experiments.command(help="Three mboxes with 1, 3 and 12 senders share a link; a fourth does not.")
def fleet(
    rate: Rate = "20mbit",
    delay: Delay = "0ms",
    buffer: Buffer = "50ms",
    cc: Algorithm = "cubic",
    ipv6: Ipv6 = False,
    engine: Engine = "auto",
    settle: Seconds = 14,
    measure: Seconds = 8,
    as_json: Json = False,
) -> None:
    from mpproxy.lab.fleet import run_fleet

    network = network_of(rate, delay, buffer, cc, ipv6, engine)
    conduct("fleet", partial(run_fleet, network, settle, measure), as_json)


@experiments.command(help="Multi-context TLS, through an mbox that records and tampers.")
def contexts(
    rounds: Annotated[int, typer.Option(min=0, max=20, help="Of the bulk transfers.")] = 5,
    as_json: Json = False,
) -> None:
    from mpproxy.lab.contexts import run_contexts

    conduct("contexts", partial(run_contexts, rounds), as_json)


def conduct(name: str, experiment: Callable[[Report], dict[str, Any]], as_json: bool) -> None:
    from mpproxy.cli import display

    with display.progress(name) as report:
        result = experiment(report)
    if as_json:
        print(json.dumps(result))
    else:
        display.figures(result)


def network_of(rate: str, delay: str, buffer: str, cc: str, ipv6: bool, engine: str) -> Network:
    return Network(
        rate_bit=parse(_parse_rate, rate, "--rate"),
        delay_ms=parse(_parse_milliseconds, delay, "--delay"),
        buffer_ms=parse(_parse_milliseconds, buffer, "--buffer"),
        congestion_control=cc,
        ip_version=6 if ipv6 else 4,
        engine=engine,
    )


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
