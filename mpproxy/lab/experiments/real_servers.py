"""Shapes of traffic at gunicorn and uvicorn, behind the mbox, nginx and HAProxy in turns."""

import asyncio
import math
import os
import signal
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from typing import Any

import uvloop

from mpproxy.lab.actors.shapes import CONNECTIONS, PATIENCE_S, SHAPES, Traffic
from mpproxy.lab.actors.site_app import WORKERS
from mpproxy.lab.experiments.overload import p95_ms, raise_file_limit, start_rationing_peer
from mpproxy.lab.testbed.loopback import (
    LOOPBACK,
    NGINX_PROXY,
    NGINX_UPSTREAM,
    Loopback,
    Server,
    free_port,
)
from mpproxy.lab.testbed.namespaces import MODULE, LabError, Report

_APP = "mpproxy.lab.actors.site_app"
_THREADS = 32
_CALM_S = 4  # The visitors are alone for this long.
_SETTLE_S = 5  # An attack is measured from this long after it begins. Other shapes, throughout.
_PAUSE_AT_S, _PAUSE_S = 8, 3
_NGINX_STREAMS = """
    proxy_buffering off;
    proxy_set_header Upgrade $http_upgrade;
    proxy_set_header Connection $http_connection;
"""


def run_shapes(
    names: Sequence[str],
    servers: Sequence[str],
    defences: Sequence[str],
    seconds: int,
    report: Report,
) -> dict[str, Any]:
    """Returns the figures by shape, server and defence. `threads` counts as a gunicorn server."""
    if missing := [name for name in ("gunicorn", "uvicorn", "websockets") if not find_spec(name)]:
        raise LabError(f"{missing[0]} is missing; run: pip install 'mpproxy[lab]'")
    raise_file_limit()
    turns = [
        (name, server, defence)
        for name in names
        for server in SHAPES[name].servers
        if server.replace("threads", "gunicorn") in servers
        for defence in defences
    ]
    if not turns:
        raise LabError(f"{names[0]} does not run on {servers[0]}; leave --server out")
    results: dict[str, Any] = {}
    for number, (name, server, defence) in enumerate(turns):
        report(number / len(turns), f"{name} on {server}, behind {defence}")
        with ExitStack() as stack:
            bed = Loopback(stack)
            origin = _start_origin(bed, stack, server)
            front = _start_defence(bed, defence, name, origin.port)
            figures = uvloop.run(_drive(name, origin, front, seconds))
            front.check()
        results.setdefault(name, {}).setdefault(server, {})[defence] = figures
    return results


def _start_origin(bed: Loopback, stack: ExitStack, server: str) -> Server:
    port = free_port()
    if server == "uvicorn":
        options = f"--port {port} --lifespan off --no-access-log --backlog 4096"
        command = [*MODULE, "uvicorn", *options.split(), f"{_APP}:asgi"]
    else:
        pool = f"--threads {_THREADS}" if server == "threads" else f"--workers {WORKERS}"
        options = f"--bind {LOOPBACK}:{port} --preload --no-control-socket {pool}"
        # The workers share one CPU, so that they cannot starve the defence and the clients.
        pin = "taskset", "--cpu-list", str(max(os.sched_getaffinity(0)))
        command = [*pin, *MODULE, "gunicorn", *options.split(), f"{_APP}:wsgi"]
    origin = Server(bed.place, bed.folder / f"{server}.log", port, *command)

    @stack.callback
    def end_its_workers() -> None:
        with suppress(ProcessLookupError):
            os.killpg(origin.process.pid, signal.SIGKILL)

    return origin


def _start_defence(bed: Loopback, defence: str, name: str, port: int) -> Server:
    """Peers ration requests only under attack. Otherwise they are plain proxies."""
    is_limited = name == "websockets"
    if defence == "mpproxy":
        limits = {"connections": CONNECTIONS} if is_limited else {}
        return bed.start_mbox({"origin": f"http://{LOOPBACK}:{port}"}, limits=limits)
    if SHAPES[name].is_attack and not is_limited:
        return start_rationing_peer(bed, defence, port, _THREADS if name == "unread" else WORKERS)
    most: dict[str, Any] = {"connections": CONNECTIONS} if is_limited else {}
    if defence == "haproxy":
        return bed.start_haproxy(f"server origin {LOOPBACK}:{port}", **most)
    location = NGINX_PROXY.replace('proxy_set_header Connection "";', _NGINX_STREAMS)
    return bed.start_nginx(location, NGINX_UPSTREAM.format(port=port), **most)


async def _drive(name: str, origin: Server, front: Server, seconds: int) -> dict[str, Any]:
    shape = SHAPES[name]
    loop = asyncio.get_running_loop()
    began = loop.time()
    traffic = Traffic(front.port)
    shape.start(traffic)
    loop.call_later(_CALM_S, shape.then, traffic)
    if name == "pause":
        loop.call_later(_PAUSE_AT_S, origin.process.send_signal, signal.SIGSTOP)
        loop.call_later(_PAUSE_AT_S + _PAUSE_S, origin.process.send_signal, signal.SIGCONT)
    start = began + _CALM_S + _SETTLE_S if shape.is_attack else began
    end = began + _CALM_S + _SETTLE_S + seconds
    await asyncio.sleep(end + PATIENCE_S - loop.time())
    await traffic.close()
    times = sorted(page.seconds for page in traffic.pages if start <= page.at < end)
    whole = [seconds for seconds in times if seconds < math.inf]
    return {
        "whole_pages": round(len(whole) / len(times), 3),
        "p95_ms": p95_ms(whole),
    } | dict(traffic.others)
