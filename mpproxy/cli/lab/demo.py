"""The `demo` command."""

import importlib.util
import json
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from mpproxy.cli.options import Json


def demo(as_json: Json = False) -> None:
    """Flood a small site inside a testbed, undefended and then defended."""
    from mpproxy.cli import display

    results: dict[str, Any] = {}
    if obstacle := _why_packet_flood_cannot_run():
        display.say(f"The flood of packets is left out: {obstacle}\n")
    else:
        results |= _flood_the_link()
    requests = _flood_the_origin()
    pages = _flood_from_many_addresses()
    if as_json:
        print(json.dumps(results | {"requests": requests, "pages": pages}))
        return
    if results:
        display.link_table(results)
    display.origin_table(requests)
    display.pages_table(pages)


def _why_packet_flood_cannot_run() -> str | None:
    from mpproxy.lab.testbed.namespaces import LabError, Namespace, require

    if not (importlib.util.find_spec("netfilterqueue") or _has_ebpf()):
        return "eBPF cannot run, and NetfilterQueue is not installed. Add the `nfqueue` extra."
    try:
        require({"iptables": "iptables"})
        with ExitStack() as stack:
            Namespace(stack).shell("iptables -t raw -A PREROUTING -j NFQUEUE")
    except LabError as error:
        return str(error)
    return None


def _has_ebpf() -> bool:
    from mpproxy.dataplane.bpf.libbpf import Object, Unsupported

    try:
        Object("chm", {}, {}).close()
    except Unsupported:
        return False
    return True


def _flood_the_link() -> dict[str, Any]:
    from mpproxy.cli import display
    from mpproxy.lab.experiments.floods import Flood, run_flood

    flood = Flood("reactive", settle_s=7, measure_s=7)
    results = {}
    display.say(
        f"One good client uploads over a 20 Mbit/s link. Then {flood.bots} bots, which also pass "
        f"the redirect, run {flood.flows} uploads each."
    )
    for name, defended in (("undefended", False), ("defended", True)):
        with display.progress(name) as report:
            results[name] = run_flood(replace(flood, defended=defended), report)
    return results


def _flood_the_origin() -> dict[str, Any]:
    from mpproxy.cli import display
    from mpproxy.lab.experiments.overload import OverloadScenario, run_overload

    overload = OverloadScenario("quiet", calm_s=0, settle_s=2, measure_s=3)
    results = {}
    display.say(
        "60 visitors use an origin with 8 workers, while 200 bots ask four times its capacity."
    )
    for name in ("undefended", "defended"):
        with display.progress(name) as report:
            results[name] = run_overload(overload, [name], report)
    return results


def _flood_from_many_addresses() -> dict[str, Any]:
    from mpproxy.cli import display
    from mpproxy.lab.experiments.whole_pages import PageScenario, run_whole_pages

    plan = PageScenario("wide", calm_s=7, settle_s=3, measure_s=5)
    results = {}
    display.say(
        "40 people load pages with up to 80 assets. Then come 2,000 bots with a browser's headers, "
        "and each asks for less than a person does."
    )
    for name in ("undefended", "defended"):
        with display.progress(name) as report:
            results[name] = run_whole_pages(plan, [name], report)
    return results
