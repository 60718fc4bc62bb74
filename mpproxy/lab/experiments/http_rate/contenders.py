"""The origin and the three servers, each set up for one job, and what each server has used."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from mpproxy.http.replies import page_of
from mpproxy.lab.experiments.http_rate.clients import CIPHER, Listener
from mpproxy.lab.experiments.http_rate.jobs import RateJob
from mpproxy.lab.experiments.http_rate.visitors import SENDERS_NETWORK
from mpproxy.lab.testbed.addresses import SITE
from mpproxy.lab.testbed.loopback import LOOPBACK, NGINX_PROXY, Loopback, Server, free_port
from mpproxy.pki.dev_ca import write_certificate
from mpproxy.system import memfd

DOWNLOAD_PATH = b"/download"
DOWNLOAD_BYTES = 10**9

_IDLE_S = 3600  # A contender's connections must outlast the others' turns.
_ORIGIN = f"""
    location = {DOWNLOAD_PATH.decode()} {{ root .; sendfile on; }}
    default_type "text/html; charset=utf-8";
    add_header Cache-Control "private, max-age=60";
    add_header ETag '"$connection-$connection_requests"';
    add_header Last-Modified "Mon, 10 Jun 2024 06:13:20 GMT";
    add_header Vary Accept-Encoding;
    add_header X-Content-Type-Options nosniff;
    add_header X-Request-Id $msec-$connection-$connection_requests;
    return 200 "$request_uri {"x" * 975}";
"""
# It serves 100 requests a second, and the rest wait. The front page, for enrolling, is quick.
_SLOW_ORIGIN = "limit_req zone=all burst=10000; empty_gif;"
_SLOW_ORIGIN_ZONE = """
    map $uri $queue { / ""; default all; }
    limit_req_zone $queue zone=all:1m rate=100r/s;
"""
# The peers' own answers are about as long as the mbox's, but their token is a constant.
_TOKEN_COOKIE = f"mpproxy={'a' * 32}; Path=/; Max-Age=172860; HttpOnly"
_BLOCKED_PAGE, _OVER_SHARE_PAGE = (
    re.sub(r"[\n']", " ", page_of(reason).decode()) for reason in ("blocked", "over_share")
)
_NGINX_HTTP = """
    upstream origin {{
        server 127.0.0.1:{port};
        keepalive 1024;
        keepalive_requests 100000000;
    }}
    geo $is_blocked {{ {network} 1; }}
    limit_req_zone $binary_remote_addr zone=senders:1m rate=1r/s;
    keepalive_timeout {idle_s}s;
    default_type text/html;
    proxy_buffers 8 128k;
    proxy_max_temp_file_size 0;
    ssl_protocols TLSv1.3;
    ssl_conf_command Ciphersuites {cipher};
    ssl_certificate {pem};
    ssl_certificate_key {pem};
"""
_NGINX_ANSWERS = {
    200: NGINX_PROXY,
    302: f"""add_header Set-Cookie "{_TOKEN_COOKIE}"; add_header Cache-Control no-store;
        return 302 http://$host$request_uri&mpproxy_hop=1;""",
    403: f"if ($is_blocked) {{ return 403 '{_BLOCKED_PAGE}'; }}",
    429: f"""location = /refused {{ return 429 '{_OVER_SHARE_PAGE}'; }}
        limit_req zone=senders; limit_req_status 429; error_page 429 /refused; {NGINX_PROXY}""",
}
_HAPROXY_ANSWERS = {
    200: "",
    302: "http-request return status 302 hdr Location http://%[req.hdr(host)]%[url]&mpproxy_hop=1 "
    f"hdr Set-Cookie '{_TOKEN_COOKIE}' hdr Cache-Control no-store",
    403: f"http-request deny content-type text/html string '{_BLOCKED_PAGE}' "
    f"if {{ src {SENDERS_NETWORK} }}",
    429: "stick-table type ip size 1k expire 1m store http_req_rate(1s)\n"
    "http-request track-sc0 src\n"
    f"http-request deny deny_status 429 content-type text/html string '{_OVER_SHARE_PAGE}' "
    "if { sc_http_req_rate(0) gt 1 }",
}


class Contender(NamedTuple):
    name: str
    server: Server
    listener: Listener

    def cpu_s(self) -> float:
        """The time that all its threads have run, in the kernel too, to the nanosecond."""
        threads = (thread for pid in self._pids() for thread in _threads(pid))
        return sum(int((each / "schedstat").read_text().split()[0]) for each in threads) / 1e9

    def memory_mb(self) -> float:
        """The resident memory of its processes, less files. Only root could read the mbox's PSS."""
        statuses = "".join(Path(f"/proc/{pid}/status").read_text() for pid in self._pids())
        return sum(map(int, re.findall(r"Rss(?:Anon|Shmem):\s+(\d+)", statuses))) * 1024 / 1e6

    def _pids(self) -> list[int]:
        pids = [self.server.process.pid]
        for pid in pids:  # The list grows, so that children's children are found too.
            for thread in _threads(pid):
                pids += map(int, (thread / "children").read_text().split())
        return pids


def _threads(pid: int) -> Iterator[Path]:
    return Path(f"/proc/{pid}/task").iterdir()


@contextmanager
def download_file(bed: Loopback) -> Iterator[None]:
    """Gives the origin a file that is one hole. On a disk, reading it would fill the page cache."""
    with os.fdopen(memfd.create("download"), "wb") as file:
        file.truncate(DOWNLOAD_BYTES)
        link = bed.folder / DOWNLOAD_PATH.decode().lstrip("/")
        link.symlink_to(f"/proc/{os.getpid()}/fd/{file.fileno()}")
        yield


def start_contenders(bed: Loopback, job: RateJob, cpu: int, connections: int) -> list[Contender]:
    """Starts the mbox and its peers on `cpu`. The origin runs wherever the caller does."""
    pin = "taskset", "-c", str(cpu)
    is_flood = job.load == "flood"
    origin = (
        bed.start_nginx(_SLOW_ORIGIN, _SLOW_ORIGIN_ZONE) if is_flood else bed.start_nginx(_ORIGIN)
    )
    origin_port = origin.port
    answer = 429 if is_flood else job.status
    _, cert_file, key_file = write_certificate(bed.folder, [SITE])
    (pem := bed.folder / "site.pem").write_text(cert_file.read_text() + key_file.read_text())

    site = {
        "origin": f"http://{LOOPBACK}:{origin_port}",
        "redirect": {"when": "always", "carrier": "cookie"},
        "police": ["requests"],
        "regulars": True,
        "block": [str(SENDERS_NETWORK)] if job.status == 403 else [],
    }
    if is_flood:
        site["concurrency"] = {"max": 4}  # Spares the time that the mbox takes to find a limit.
    settings: dict[str, Any] = {"limits": {"idle_timeout": f"{_IDLE_S}s"}}
    tls_port = 0
    if job.wire != "plain":
        tls_port = free_port()
        files = {"cert_file": str(cert_file), "key_file": str(key_file)}
        settings["tls"] = {"listen": [f"{LOOPBACK}:{tls_port}"], "certificates": [files]}
    mbox = bed.start_mbox(site, pin, **settings)

    http = _NGINX_HTTP.format(
        port=origin_port, network=SENDERS_NETWORK, idle_s=_IDLE_S, cipher=CIPHER, pem=pem
    )
    options = {"plain": "", "tls": "ssl", "h2": "ssl http2"}[job.wire]
    nginx = bed.start_nginx(_NGINX_ANSWERS[answer], http, pin, connections, options)

    rules = (
        f"timeout client {_IDLE_S}s",
        _HAPROXY_ANSWERS[answer],
        f"server origin {LOOPBACK}:{origin_port}",
    )
    options = f"ssl crt {pem} ciphersuites {CIPHER} alpn h2,http/1.1" if tls_port else ""
    haproxy = bed.start_haproxy("\n".join(rules), pin, connections, options)
    return [
        Contender("mpproxy", mbox, Listener(tls_port or mbox.port, job.wire, job.status)),
        Contender("nginx", nginx, Listener(nginx.port, job.wire, job.status)),
        Contender("haproxy", haproxy, Listener(haproxy.port, job.wire, job.status)),
    ]
