"""Multi-context TLS with real processes: what it hides, what it detects, and what it costs."""

import asyncio
import secrets
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, ExitStack
from statistics import median
from typing import Any

from aiohttp import web

from mpproxy.auth.mctls import parts
from mpproxy.auth.mctls.parts import Context
from mpproxy.client import Client
from mpproxy.lab.experiments import tampering
from mpproxy.lab.experiments.tampering import TRICKS, DelayProxy, Echo
from mpproxy.lab.testbed.addresses import SITE
from mpproxy.lab.testbed.loopback import LOOPBACK, free_port
from mpproxy.lab.testbed.mctls import USUAL, MctlsTestbed
from mpproxy.lab.testbed.namespaces import Report, require
from mpproxy.pki.dev_ca import write_certificate

_OPEN_SITE = "open.test"  # The mbox has its key, and terminates its HTTPS.
_CURL = "curl", "-qfsSL", "--max-time", "60"
_BLOCK = 16  # A secret counts as seen in pieces of this many bytes.
_DELAY_S = 0.1
_BULK_BYTES = 1 << 28


class _ExperimentTestbed(MctlsTestbed):
    def __init__(self, stack: ExitStack) -> None:
        super().__init__(stack)
        self.sign(USUAL | {b"user-agent": Context.READ}, {parts.STATUS: Context.READ})
        tampering.write_false_policies(self)
        (self.folder / "trick").write_text("")
        (self.folder / "credential").write_text(secrets.token_hex(16))
        _, self._open_cert, self._open_key = write_certificate(self.folder, [_OPEN_SITE])

    def start_middlebox(self, end_port: int, origin: str, module: str) -> int:
        tier = {"weight": 2, "credentials_file": "credential"}
        sites = [self.site_at_mbox(end_port) | {"premium": {"gold": tier}}]
        sites.append({"host": _OPEN_SITE, "origin": origin})
        files = {"cert_file": str(self._open_cert), "key_file": str(self._open_key)}
        tls = {"listen": f"{LOOPBACK}:{(port := free_port())}", "certificates": [files]}
        self.start_mbox({}, module=module, sites=sites, tls=tls, workers=1)
        return port

    def by_proxy(self, proxy_port: int, path: str) -> tuple[str, ...]:
        return "--noproxy", "", "-x", f"http://{LOOPBACK}:{proxy_port}", f"http://{SITE}{path}"

    def by_https(self, host: str, port: int, path: str) -> tuple[str, ...]:
        where = "--noproxy", "*", "--connect-to", f"::{LOOPBACK}:{port}"
        return *where, "--cacert", str(self.ca_file), f"https://{host}{path}"


def run_contexts(rounds: int, report: Report) -> dict[str, Any]:
    """With no rounds, speed is not measured."""
    require({"curl": "curl"})
    with ExitStack() as stack:
        bed = _ExperimentTestbed(stack)
        result = asyncio.run(_probe(bed, report, with_round_trips=bool(rounds)))
        report(0.7, "bulk throughput")
        return result | (_bulk(bed, rounds) if rounds else {})


async def _probe(
    bed: _ExperimentTestbed, report: Report, *, with_round_trips: bool
) -> dict[str, Any]:
    loop = asyncio.get_running_loop()
    echo = Echo()
    near = DelayProxy()
    far = DelayProxy()
    plain = DelayProxy()
    async with AsyncExitStack() as stack:
        server = await loop.create_server(web.Server(echo.handle, access_log=None), LOOPBACK)
        stack.callback(server.close)
        origin_port = server.sockets[0].getsockname()[1]
        stack.callback((await plain.listen(origin_port)).close)
        stack.callback(
            (await far.listen(bed.start_end(f"http://{LOOPBACK}:{origin_port}")[1])).close
        )
        port = bed.start_middlebox(
            far.port, f"http://{LOOPBACK}:{plain.port}", "mpproxy.lab.actors.recording_mbox"
        )
        stack.callback((await near.listen(port)).close)
        report(0.1, "clients with no proof")
        openings = await asyncio.to_thread(tampering.unproved_openings, bed, port)
        for sent in openings:
            await asyncio.to_thread(tampering.first_answer, port, sent)
        result: dict[str, Any] = {
            "unproved_attempts": len(openings),
            "unproved_reached_victim": far.connections,
        }
        report(0.2, "an mbox that records")
        result |= await asyncio.to_thread(_eavesdrop, bed, port, echo)
        report(0.3, "an mbox that tampers")
        causes = {trick: await tampering.try_trick(bed, port, echo, trick) for trick in TRICKS}
        result["tamper_detected"] = sum(causes[t] == TRICKS[t] for t in TRICKS) / len(TRICKS)
        result["causes"] = causes
        if with_round_trips:
            report(0.5, "round trips")
            result["added_round_trips"] = await _round_trips(bed, near, [far, plain])
    return result


def _eavesdrop(bed: _ExperimentTestbed, port: int, echo: Echo) -> dict[str, Any]:
    proxy = bed.start_client(port, "--credential-file", str(bed.folder / "credential"))
    path, cookie, agent, body = (secrets.token_hex(size) for size in (32, 32, 16, 50_000))
    # HTTP/2 would compress the headers, and so hide them from our search.
    options = "--http1.1", "-b", f"c={cookie}", "-A", agent, "--data-binary", "@-"

    def record(way: tuple[str, ...]) -> tuple[bytes, int]:
        (bed.folder / "seen").write_bytes(b"")
        if bed.place.run(*_CURL, *options, *way, stdin=body) != body:
            raise RuntimeError("the echo differs")
        seen = (bed.folder / "seen").read_bytes()
        windows = {seen[at : at + _BLOCK] for at in range(len(seen))}
        private = "".join((path, cookie, echo.cookie, body)).encode()
        blocks = (private[at : at + _BLOCK] for at in range(0, len(private), _BLOCK))
        return seen, _BLOCK * sum(block in windows for block in blocks)

    seen, private_bytes = record(bed.by_proxy(proxy.port, f"/{path}"))
    readable = {
        "host": SITE.encode() in seen,
        "x-pseudonym": parts.PSEUDONYM + b"\0\0" in seen,  # A value's length follows.
        "user-agent": agent.encode() in seen,
        "status": parts.STATUS + b"\0\0\3" + b"200" in seen,
    }
    return {
        "private_bytes_seen": private_bytes,
        "readable_fields_seen": [name for name, is_seen in readable.items() if is_seen],
        "bytes_seen_under_ordinary_https": record(bed.by_https(_OPEN_SITE, port, f"/{path}"))[1],
    }


async def _round_trips(
    bed: _ExperimentTestbed, near: DelayProxy, far: list[DelayProxy]
) -> dict[str, Any]:
    """Counts the round trips added to terminated HTTPS, by delaying one leg at a time."""
    context = ssl.create_default_context(cafile=bed.ca_file)
    where = f"{LOOPBACK}:{near.port}"
    client = Client(SITE, connect_to=where, ca_file=bed.ca_file)
    host = _OPEN_SITE

    async def by_contexts(methods: list[str]) -> None:
        async with client:
            for method in methods:
                async with client.request(method, "/", body=b"") as response:
                    await response.read()

    async def by_https(methods: list[str]) -> None:
        nonlocal host
        reader, writer = await asyncio.open_connection(
            LOOPBACK, near.port, ssl=context, server_hostname=host
        )
        for method in methods:
            writer.write(f"{method} / HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
            head = (await reader.readuntil(b"\r\n\r\n")).decode()
            host = head.partition("Location: https://")[2].partition("/")[0] or host
        writer.close()

    async def trips(ask: Callable[[list[str]], Awaitable[None]]) -> list[float]:
        ends = []
        for methods in (["GET"], ["GET", "GET"], ["GET", "POST"]):
            began = time.monotonic()
            await ask(methods)
            ends.append((time.monotonic() - began) / _DELAY_S)
        return [ends[0], ends[1] - ends[0], ends[2] - ends[0]]

    for ask in (by_contexts, by_https, by_https):  # For the tokens, and the origin's connection.
        await ask(["GET"])
    result = {}
    for leg, cables in {"client_to_mbox": [near], "mbox_to_victim": far}.items():
        for cable in (near, *far):
            cable.delay_s = _DELAY_S * (cable in cables)
        both = zip(await trips(by_contexts), await trips(by_https), strict=True)
        added = (round(ours - usual) for ours, usual in both)
        result[leg] = dict(zip(("new_connection", "get", "post"), added, strict=True))
    return result


def _bulk(bed: _ExperimentTestbed, rounds: int) -> dict[str, Any]:
    with (bed.folder / "bulk").open("wb") as file:
        file.truncate(_BULK_BYTES)
    origin = f"http://{LOOPBACK}:{bed.start_nginx(f'root {bed.folder};', 'sendfile on;').port}"
    port = bed.start_middlebox(bed.start_end(origin)[1], origin, "mpproxy")
    ways = {
        "contexts": bed.by_proxy(bed.start_client(port).port, "/bulk"),
        "https_terminated": bed.by_https(_OPEN_SITE, port, "/bulk"),
        "https_passed_on": bed.by_https(SITE, port, "/bulk"),
    }

    def mbit(way: tuple[str, ...]) -> float:
        return (
            float(bed.place.run(*_CURL, "-o", "/dev/null", "-w", "%{speed_download}", *way)) * 8e-6
        )

    turns = [{name: mbit(way) for name, way in ways.items()} for _ in range(rounds)]
    ratios = [t["contexts"] / max(t["https_terminated"], t["https_passed_on"]) for t in turns]
    return {
        "throughput_over_https": round(median(ratios), 2),
        "mbit": {name: round(median(turn[name] for turn in turns)) for name in ways},
    }
