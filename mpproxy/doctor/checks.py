"""Chooses and runs the checks that apply to a configuration."""

import asyncio
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from mpproxy.config.problems import format_place
from mpproxy.config.schema.admin import FleetSettings
from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.dataplane.chm.ebpf import ChmMaps
from mpproxy.dataplane.mbox.ebpf_maps import MboxMaps
from mpproxy.doctor import sites, tunnels
from mpproxy.doctor.extensions import check_codec, check_http2, check_request_path
from mpproxy.doctor.findings import Finding
from mpproxy.doctor.health import check_health
from mpproxy.doctor.kernel import check_kernel
from mpproxy.system.errors import SetupError

# How /proc/net shows a listening TCP socket, and a bound but unconnected UDP socket.
_SOCKET_STATES = {"tcp": "0A", "udp": "07"}


def run_checks(config: MboxConfig | ChmConfig) -> Iterator[Finding]:
    """Runs every check that applies, and yields each finding as soon as it is known."""
    for place, message in config.warnings():
        if "certificates" not in place:  # Certificates have their own checks.
            detail, _, remedy = message.partition("; ")
            yield Finding(
                "configuration",
                "warning",
                f"{format_place(place)}: {detail}",
                remedy or "change that",
            )
    yield from check_health(config)
    is_tunnel_up = True
    if isinstance(config, ChmConfig):
        yield from check_kernel(
            config.engine, partial(ChmMaps, config, is_trial=True), is_mbox=False
        )
        yield from _check_services(config)
    elif config.links():
        yield from check_kernel(
            config.engine, partial(MboxMaps, config, is_trial=True), is_mbox=True
        )
        try:
            links, is_tunnel_up = tunnels.reports(config)
            yield from (finding for link in links for finding in tunnels.judge(link))
        except (OSError, SetupError) as error:
            detail, _, remedy = str(error).partition("; ")
            yield Finding("tunnel", "failed", detail, remedy or "run this as root")
    if not (front := config.front):
        return
    yield check_codec()
    yield check_request_path()
    yield check_http2(front)
    yield from sites.check_certificates(front)
    for site in front.sites:
        yield from sites.check_dns(site, redirects=bool(front.endpoints))
        if site.tunnel and site.upstreams and not is_tunnel_up:
            detail = f"{site.host}'s is not checked, since only a running mbox can reach it"
            yield Finding("origin", "warning", detail, "start the mbox, and run this again")
        else:
            yield from sites.check_origins(site)
    if front.multipath:
        yield from sites.check_mboxes(front.multipath)
    if front.fleet:
        yield asyncio.run(_check_redis(front.fleet))


def _check_services(config: ChmConfig) -> Iterator[Finding]:
    """Checks that something listens on each protected port.

    A CHM that has `origins` is skipped, since those may be on other machines.
    """
    gates = {endpoint.port for endpoint in config.gate.endpoints} if config.gate else set()
    for service in () if config.origins else config.protect:
        tables = (
            path
            for suffix in ("", "6")
            if (path := Path(f"/proc/net/{service.name}{suffix}")).exists()
        )
        sockets = [line.split() for path in tables for line in path.read_text().splitlines()[1:]]
        if any(
            s[1].endswith(f":{service.port:04X}") and s[3] == _SOCKET_STATES[service.name]
            for s in sockets
        ):
            yield Finding("origin", "ok", f"something listens on {service}")
        elif service.port not in gates:
            yield Finding(
                "origin",
                "failed",
                f"nothing listens on {service}",
                "start the origin, or correct protect",
            )


async def _check_redis(settings: FleetSettings) -> Finding:
    from redis.exceptions import RedisError

    from mpproxy.fleet.connection import connect, remedy_for

    try:
        async with connect(settings) as redis:
            await redis.eval("return 1", 0)
    except (RedisError, OSError) as error:
        return Finding("fleet", "failed", f"{settings.redis}: {error}", remedy_for(error, settings))
    return Finding("fleet", "ok", f"{settings.redis} answers")
