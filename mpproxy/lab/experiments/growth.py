"""Many sites and many listed networks: what a start, steady traffic and a reload cost."""

import os
import signal
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from itertools import count, cycle
from pathlib import Path
from typing import Any

from mpproxy.lab.experiments.regulars import memory_mb
from mpproxy.lab.testbed.loopback import LOOPBACK, Loopback, free_port
from mpproxy.lab.testbed.namespaces import MODULE, BackgroundProcess, LabError, Report, require

_REQUESTS_PER_S = 100
_SENDERS = 50  # In steady traffic. During a reload, every request is from a new sender.
_LONGEST_S = 180  # For a start or a reload.
_SETTLE_S = 2  # For the work that a start or a reload leaves behind.
_USES = "block", "tier", "exempt", "trusted"

_MBOX = """\
listen: 127.0.0.1:{port}
secret_file: mbox.key
workers: 2
log: {{access_per_second: 0}}
trusted_proxies: {trusted}
block: {block}
sites:
"""
_MBOX_SITE = """\
  - host: {host}
    origin: http://{origin}
    redirect: {{when: auto}}
"""
_MBOX_SITE_WITH_LISTS = """\
  - host: {host}
    origin: http://{origin}
    redirect:
      when: auto
      exempt: {exempt}
    premium:
      gold:
        weight: 2
        match: {tier}
"""
_HAPROXY = """\
global
    nbthread 2
    maxconn 4000
defaults
    mode http
    http-reuse always
    timeout connect 5s
    timeout client 60s
    timeout server 60s
frontend sites
    bind 127.0.0.1:{port}
    http-request deny if {{ src -f {block} }}
    http-request set-header X-Tier gold if {{ src -f {tier} }}
    http-request set-header X-Exempt yes if {{ src -f {exempt} }}
    http-request del-header X-Forwarded-For unless {{ src -f {trusted} }}
    use_backend %[req.hdr(host)]
"""


@dataclass(frozen=True)
class GrowthInput:
    """What each contender is given. Every site has an origin of its own, which is the most work."""

    folder: Path
    sites: int
    networks: int
    origin_port: int

    @property
    def origins(self) -> dict[str, str]:
        return {f"site{n}.test": _origin(n, self.origin_port) for n in range(self.sites)}

    def lists(self) -> dict[str, list[str]]:
        """The networks, divided among their uses. A quarter are IPv6, and none holds a client."""
        every = [
            str(IPv4Network(((11 << 24) + (n << 8), 24 + n % 9)))
            if n % 16 >= 4
            else str(IPv6Network(((0x2001_0DB8 << 96) + (n << 72), 56 + n % 9)))
            for n in range(self.networks)
        ]
        return {use: every[start :: len(_USES)] for start, use in enumerate(_USES)}

    def files(self) -> dict[str, Path]:
        paths = {use: self.folder / f"{use}.txt" for use in _USES}
        for use, networks in self.lists().items():
            paths[use].write_text("".join(f"{network}\n" for network in networks))
        return paths


@dataclass(frozen=True)
class GrowthContender:
    """How to run one server, and how its log says that it has started and has reloaded."""

    command: tuple[str, ...]
    started: str
    reload_signal: signal.Signals
    reloaded: str


def run_growth(sites: int, networks: int, seconds: int, report: Report) -> dict[str, Any]:
    """Measures at a tenth of these sizes, and then at these sizes."""
    require({"nginx": "nginx-light", "haproxy": "haproxy"})
    if os.geteuid():
        raise LabError("only root can see the memory of the mbox's processes; run this as root")
    contenders = {"mpproxy": _mbox_inline, "mpproxy_files": _mbox_with_files, "haproxy": _haproxy}
    sizes = {"usual": (max(sites // 10, 1), networks // 10), "tenfold": (sites, networks)}
    result: dict[str, Any] = {
        name: {"sites": size[0], "networks": size[1]} for name, size in sizes.items()
    }
    turns = [(size, name) for size in sizes for name in contenders]
    for turn, (size, name) in enumerate(turns):
        report(turn / len(turns), f"{name} with {sizes[size][0]:,} sites")
        result[size][name] = measure(contenders[name], *sizes[size], seconds)
    return result


def measure(
    prepare: Callable[[GrowthInput, int], GrowthContender],
    sites: int,
    networks: int,
    seconds: float,
) -> dict[str, float]:
    with ExitStack() as stack:
        bed = Loopback(stack)
        given = GrowthInput(bed.folder, sites, networks, free_port())
        listens = "".join(f"listen {origin};" for origin in given.origins.values())
        bed.start_nginx("return 200;", f'server {{ {listens} return 200 "hello"; }}')
        contender = prepare(given, port := free_port())
        began = time.monotonic()
        server = BackgroundProcess(bed.place, bed.folder / "server.log", *contender.command)
        stack.callback(_stop, server)
        server.wait_for(contender.started, _LONGEST_S)
        figures = {"start_s": time.monotonic() - began}
        hosts = list(given.origins)
        _cpu_percent(server, port, hosts[:1], _SETTLE_S)
        figures["cpu_percent_one_site"] = _cpu_percent(server, port, hosts[:1], seconds)
        # Every site is visited first, since a site that was lately in use may cost more.
        _cpu_percent(server, port, hosts, sites / _REQUESTS_PER_S)
        figures["cpu_percent_all_sites"] = _cpu_percent(server, port, hosts, seconds)
        figures["memory_mb"] = memory_mb(server)
        figures |= _reload(server, contender, port, hosts)
        figures["memory_after_reload_mb"] = memory_mb(server)
    return {name: round(value, 1) for name, value in figures.items()}


def _origin(number: int, port: int) -> str:
    return f"127.1.{number // 250}.{number % 250 + 1}:{port}"


def _mbox_inline(given: GrowthInput, port: int) -> GrowthContender:
    lists = {use: f"[{', '.join(map(repr, own))}]" for use, own in given.lists().items()}
    matches = {use: f"{{network: {lists[use]}}}" for use in ("tier", "exempt") if given.networks}
    return _mbox(given, port, lists | matches)


def _mbox_with_files(given: GrowthInput, port: int) -> GrowthContender:
    """`trusted_proxies` takes no file, so its networks are blocked instead."""
    files = given.files()
    matches = {use: f"{{network_file: {path}}}" for use, path in files.items()}
    block = f"{{network_file: [{files['block']}, {files['trusted']}]}}"
    return _mbox(given, port, matches | {"block": block, "trusted": "[]"})


def _mbox(given: GrowthInput, port: int, lists: dict[str, str]) -> GrowthContender:
    sites = (
        (_MBOX_SITE if number else _MBOX_SITE_WITH_LISTS).format(host=host, origin=origin, **lists)
        for number, (host, origin) in enumerate(given.origins.items())
    )
    (path := given.folder / "mbox.yaml").write_text(
        _MBOX.format(port=port, **lists) + "".join(sites)
    )
    command = *MODULE, "mpproxy", "mbox", "-c", str(path)
    return GrowthContender(command, "mbox ready", signal.SIGHUP, '"reloaded"')


def _haproxy(given: GrowthInput, port: int) -> GrowthContender:
    backends = (f"backend {host}\n    server one {at}\n" for host, at in given.origins.items())
    (path := given.folder / "haproxy.conf").write_text(
        _HAPROXY.format(port=port, **given.files()) + "".join(backends)
    )
    command = "haproxy", "-W", "-f", str(path)
    return GrowthContender(command, "Loading success", signal.SIGUSR2, "Loading success")


def _stop(server: BackgroundProcess) -> None:
    """HAProxy's workers would outlive a master that was killed."""
    with suppress(ProcessLookupError):
        os.killpg(server.process.pid, signal.SIGKILL)


def _requests(port: int, hosts: list[str], senders: Iterator[int]) -> Iterator[float]:
    """Sends requests at a steady rate, each on a new connection, and yields how long each took."""
    due = time.monotonic()
    for host, sender in zip(cycle(hosts), senders):
        time.sleep(max(due - time.monotonic(), 0))
        began = time.monotonic()
        due = max(due + 1 / _REQUESTS_PER_S, began)
        source = f"127.2.{sender // 250 % 250}.{sender % 250 + 1}"
        try:
            with socket.create_connection((LOOPBACK, port), 30, (source, 0)) as sock:
                sock.sendall(f"GET / HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
                answer = sock.recv(4096)
        except OSError as error:
            answer = str(error).encode()
        if not answer.startswith(b"HTTP/1.1 200"):
            raise LabError(f"a request for {host} has failed: {answer[:80]!r}")
        yield time.monotonic() - began


def _cpu_percent(server: BackgroundProcess, port: int, hosts: list[str], seconds: float) -> float:
    """Returns the part of one CPU that all the server's processes use under steady traffic."""
    began, before_s = time.monotonic(), _cpu_s(server)
    for _ in _requests(port, hosts, cycle(range(_SENDERS))):
        if time.monotonic() > began + seconds:
            break
    return 100 * (_cpu_s(server) - before_s) / (time.monotonic() - began)


def _reload(
    server: BackgroundProcess, contender: GrowthContender, port: int, hosts: list[str]
) -> dict[str, float]:
    logged = len(server.log)
    server.process.send_signal(contender.reload_signal)
    began, ended, longest_s = time.monotonic(), 0.0, 0.0
    for took_s in _requests(port, hosts, count(_SENDERS)):
        longest_s = max(longest_s, took_s)
        now = time.monotonic()
        if not ended and contender.reloaded in server.log[logged:]:
            ended = now
        if ended and now > ended + _SETTLE_S:
            break
        if now > began + _LONGEST_S:
            raise LabError(f"the reload has not ended:\n{server.log[logged:]}")
    return {"reload_s": ended - began, "longest_stall_ms": 1000 * longest_s}


def _cpu_s(server: BackgroundProcess) -> float:
    threads = (path for pid in server.pids for path in Path(f"/proc/{pid}/task").iterdir())
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9
