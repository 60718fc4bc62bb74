"""Floods of requests at an origin with few workers, behind the mbox, nginx and HAProxy in turns."""

import asyncio
import math
import random
import resource
from collections.abc import Callable, Coroutine, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import uvloop

from mpproxy.lab.actors.crowds import Crowd, Outcome
from mpproxy.lab.testbed.loopback import (
    LOOPBACK,
    NGINX_PROXY,
    NGINX_UPSTREAM,
    Loopback,
    Server,
    free_port,
)
from mpproxy.lab.testbed.namespaces import MODULE, Report

_COSTLY_FACTOR = 20
_MOST_RATE = 6000  # Requests a second. Above this, two cores cannot generate the load.
_MIXED_COSTS_S = (0.001, 0.01, 0.1, 0.5, 2.0)
# At the default rates, the `quiet` and `costly` bots stay under this limit.
_NGINX_ZONE = "limit_req_zone $binary_remote_addr zone=senders:10m rate=10r/s;"
_NGINX_LIMIT = "limit_req zone=senders burst=20 nodelay; limit_req_status 429;"
# HAProxy is given the number of workers, and serves the addresses with the lowest rates first.
_HAPROXY = """stick-table type ip size 100k expire 30s store http_req_rate(10s)
    http-request track-sc0 src
    http-request set-priority-class sc_http_req_rate(0)
    timeout queue 1s
    server origin 127.0.0.1:{port} maxconn {workers}"""


@dataclass(frozen=True)
class OverloadScenario:
    scenario: str
    workers: int = 8
    page_ms: float = 20
    calm_s: int = 2  # Visitors alone, before the bots. With 0, the defence starts in mid-attack.
    settle_s: int = 4
    measure_s: int = 10

    def crowds(self) -> tuple[Crowd, Crowd | None]:
        """The visitors and the bots. Their rates keep their proportion to the origin's capacity."""
        page_s = self.page_ms / 1000
        scale = self.workers / page_s / 400

        def crowd(name: str, count: int, rate: float, cost_s: float = page_s) -> Crowd:
            return Crowd(name, count, min(rate * scale, _MOST_RATE / count), lambda _: cost_s)

        if self.scenario == "busy":
            return crowd("client", 1, 200), None
        if self.scenario == "mixed":
            rate = self.workers / 2 / (sum(_MIXED_COSTS_S) / len(_MIXED_COSTS_S)) / 10
            return Crowd("clients", 10, rate, _mixed_cost_s), None
        bots = {
            "loud": crowd("bots", 20, 80),
            "quiet": crowd("bots", 200, 8),
            "costly": crowd("bots", 40, 1, _COSTLY_FACTOR * page_s),
        }
        return crowd("visitors", 60, 0.5), bots[self.scenario]

    @property
    def timeout_s(self) -> float:
        return 2 + _MIXED_COSTS_S[-1] if self.scenario == "mixed" else max(2, self.page_ms / 125)


def _mixed_cost_s(generator: random.Random) -> float:
    return generator.choice(_MIXED_COSTS_S)


def raise_file_limit() -> None:
    """Lets this process and its children open as many connections as the system allows."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))


def run_overload(
    overload: OverloadScenario, defences: Sequence[str], report: Report
) -> dict[str, Any]:
    start = partial(_start, workers=overload.workers)
    return asdict(overload) | in_turns(defences, start, partial(_drive, overload), report)


def in_turns(
    defences: Sequence[str],
    start: Callable[[Loopback, str], Server],
    drive: Callable[[Server, Report], Coroutine[Any, Any, dict[str, Any]]],
    report: Report,
) -> dict[str, Any]:
    """The first defence's figures are top-level keys. Each other's are under its name."""
    raise_file_limit()
    results = {}
    for turn, name in enumerate(defences):

        def progress(done: float, text: str, turn: int = turn, name: str = name) -> None:
            report((turn + done) / len(defences), f"{name:8} {text}" if len(defences) > 1 else text)

        with ExitStack() as stack:
            server = start(Loopback(stack), name)
            results[name] = uvloop.run(drive(server, progress))
            server.check()
    return results.pop(defences[0]) | results


def start_rationing_peer(bed: Loopback, name: str, port: int, workers: int) -> Server:
    """Starts nginx or HAProxy, set up against a flood, before the origin at `port`."""
    if name == "nginx":
        http = _NGINX_ZONE + NGINX_UPSTREAM.format(port=port)
        return bed.start_nginx(_NGINX_LIMIT + NGINX_PROXY, http)
    return bed.start_haproxy(_HAPROXY.format(port=port, workers=workers))


def start_pool_origin(bed: Loopback, workers: int) -> int:
    """Returns its port."""
    port = free_port()
    command = *MODULE, "mpproxy.lab.actors.worker_pool_origin", str(port), str(workers)
    Server(bed.place, bed.folder / "origin.log", port, *command)
    return port


def _start(bed: Loopback, defence: str, workers: int) -> Server:
    port = start_pool_origin(bed, workers)
    if defence in ("nginx", "haproxy"):
        return start_rationing_peer(bed, defence, port, workers)
    site: dict[str, Any] = {"police": []} if defence == "undefended" else {}
    return bed.start_mbox({"origin": f"http://{LOOPBACK}:{port}"} | site)


async def _drive(overload: OverloadScenario, server: Server, report: Report) -> dict[str, Any]:
    loop = asyncio.get_running_loop()
    good, bots = overload.crowds()
    total_s = overload.calm_s + overload.settle_s + overload.measure_s
    began = loop.time()
    good.start(0, server, began + total_s, overload.timeout_s)
    for second in range(total_s):
        if bots and second == overload.calm_s:
            bots.start(1, server, began + total_s, overload.timeout_s)
        before = len(good.outcomes)
        await asyncio.sleep(began + second + 1 - loop.time())
        latest = good.outcomes[before:]
        served = sum(outcome.status == 200 for outcome in latest)
        report((second + 1) / total_s, f"{good.name} served {served:4} of {len(latest):4}")
    await asyncio.sleep(overload.timeout_s + 0.1)
    end = began + total_s
    return _figures(
        good.outcomes,
        bots.outcomes if bots else [],
        end - overload.measure_s,
        end,
        overload.workers,
    )


def _figures(
    good: list[Outcome], bots: list[Outcome], start: float, end: float, workers: int
) -> dict[str, Any]:
    useful_s = sum(
        max(min(o.at + o.seconds, end) - max(o.at + o.seconds - o.cost_s, start), 0)
        for o in good + bots
        if o.status == 200
    )
    good, bots = ([o for o in outcomes if o.at >= start] for outcomes in (good, bots))
    served = sorted(outcome.seconds for outcome in good if outcome.status == 200)
    refusals = sorted(outcome.seconds for outcome in bots if outcome.status in (429, 503))
    return {
        "served": round(len(served) / max(len(good), 1), 3),
        "p95_ms": p95_ms(served),
        "origin_use": round(useful_s / workers / (end - start), 3),
        "bots_served": round(sum(o.status == 200 for o in bots) / len(bots), 3) if bots else None,
        "refusal_p95_ms": p95_ms(refusals),
    }


def p95_ms(ordered: list[float]) -> int | None:
    return round(1000 * ordered[math.ceil(0.95 * len(ordered)) - 1]) if ordered else None
