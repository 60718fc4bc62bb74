"""Requests a second on one core: the mbox, nginx and HAProxy in turns, under wrk."""

import http.client
import os
import re
from collections import defaultdict
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median
from typing import Any
from urllib.parse import urlsplit

from mpproxy.auth import tokens
from mpproxy.lab.testbed.addresses import SITE
from mpproxy.lab.testbed.loopback import LOOPBACK, NGINX_PROXY, NGINX_UPSTREAM, Loopback, Server
from mpproxy.lab.testbed.namespaces import LabError, Report, require

_PAGE_BYTES = 1024
_TOKEN_HOST = f"http://{'a' * tokens.LENGTH}.{SITE}"
# The mbox caches parsed request heads. The jobs called unique defeat the cache: no head repeats.
_UNIQUE_REQUESTS = """
init = function() rest = wrk.format():sub(6) end
count = 0
request = function() count = count + 1; return "GET /unique?" .. count .. rest end
"""
_ORIGIN = f"""
    if ($args) {{ add_header X-Request $args; return 200 "{"x" * _PAGE_BYTES}"; }}
    return 200 "{"x" * _PAGE_BYTES}";
"""


def run_http_rate(connections: int, seconds: int, rounds: int, report: Report) -> dict[str, Any]:
    require({"wrk": "wrk", "nginx": "nginx-light", "haproxy": "haproxy", "taskset": "util-linux"})
    *others, own = sorted(os.sched_getaffinity(0))
    pin_server = "taskset", "-c", str(own)
    pin_load = "taskset", "-c", ",".join(map(str, others or [own]))
    rates: dict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)
    with ExitStack() as stack:
        bed = Loopback(stack)
        contenders = _start(bed, pin_server, pin_load)
        (script := bed.folder / "unique.lua").write_text(_UNIQUE_REQUESTS)
        for turn, ((job, name), (server, host)) in enumerate([*contenders.items()] * rounds):
            if _get(server, host).status != (200 if job.startswith("proxied") else 302):
                raise LabError(f"{name} does not answer as it should:\n{server.log}")
            cpu_s = -sum(map(_cpu_s, server.pids))
            output = bed.place.run(
                *(*pin_load, "wrk", "-t1", f"-c{connections}", f"-d{seconds}s"),
                *(("-s", str(script)) if job.endswith("unique") else ()),
                *("-H", f"Host: {host}", f"http://{LOOPBACK}:{server.port}/"),
                timeout_s=seconds + 30,
            )
            cpu_s += sum(map(_cpu_s, server.pids))
            served, rate = _read_wrk(output)
            rates[job, name].append((rate, served / cpu_s))
            report(
                (turn + 1) / (rounds * len(contenders)), f"{job:16}  {name:7} {rate:8,.0f} a second"
            )
    return {"connections": connections, "seconds": seconds, "rounds": rounds} | _figures(rates)


def _start(
    bed: Loopback, pin_server: tuple[str, ...], pin_load: tuple[str, ...]
) -> dict[tuple[str, str], tuple[Server, str]]:
    """For each job and contender, a server and the host to ask it for."""
    port = bed.start_nginx(_ORIGIN, pin=pin_load).port
    mbox = bed.start_mbox({"origin": f"http://{LOOPBACK}:{port}"}, pin_server)
    peers = {
        ("proxied", "nginx"): bed.start_nginx(
            NGINX_PROXY, NGINX_UPSTREAM.format(port=port), pin_server
        ),
        ("proxied", "haproxy"): bed.start_haproxy(f"server origin {LOOPBACK}:{port}", pin_server),
        ("redirects", "nginx"): bed.start_nginx(
            f"return 302 {_TOKEN_HOST}$request_uri;", "", pin_server
        ),
        ("redirects", "haproxy"): bed.start_haproxy(f"redirect prefix {_TOKEN_HOST}", pin_server),
    }
    contenders = {key: (server, SITE) for key, server in peers.items()}
    contenders["proxied", "mpproxy"] = mbox, urlsplit(_get(mbox, SITE).headers["Location"]).netloc
    contenders["redirects", "mpproxy"] = mbox, SITE
    for (job, name), contender in list(contenders.items()):
        if name != "haproxy":
            contenders[f"{job}_unique", name] = contender
    return dict(sorted(contenders.items()))


def _get(server: Server, host: str) -> http.client.HTTPResponse:
    with closing(http.client.HTTPConnection(LOOPBACK, server.port, timeout=10)) as connection:
        connection.request("GET", "/", headers={"Host": host})
        return connection.getresponse()


def _read_wrk(output: str) -> tuple[float, float]:
    """Requests that were served, and those a second. Errors and refusals are not served."""

    def number(pattern: str) -> float:
        return float(match[1]) if (match := re.search(pattern, output)) else 0

    if not (answered := number(r"(\d+) requests in")):
        raise LabError(f"wrk got no answer:\n{output}")
    served = answered - number(r"Non-2xx or 3xx responses: (\d+)")
    return served, number(r"Requests/sec: +([\d.]+)") * served / answered


def _cpu_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def _figures(rates: dict[tuple[str, str], list[tuple[float, float]]]) -> dict[str, float]:
    """Gives median rates and ratios.

    With few cores, wrk may be what limits a fast server. So each ratio is also given by requests
    for each second of the server's own CPU time.
    """
    figures: dict[str, float] = {}
    for (job, name), runs in rates.items():
        figures[f"{job}_{name}"] = round(median(rate for rate, _ in runs))
        if name != "mpproxy":
            pairs = list(zip(rates[job, "mpproxy"], runs, strict=True))
            for index, suffix in enumerate(("", "_by_cpu")):
                ratio = median(ours[index] / theirs[index] for ours, theirs in pairs)
                figures[f"{job}_over_{name}{suffix}"] = round(ratio, 3)
    return figures
