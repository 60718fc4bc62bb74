"""Real daemons of every kind in throwaway namespaces, started from a release's stored state.

A stored registration names its proxy's address and ports, so this cannot use free ports.
"""

import json
import shutil
from contextlib import ExitStack, closing
from typing import NamedTuple

import redis

from tests.compat.internals import BackgroundProcess, Network, Testbed, launch, wait_until
from tests.compat.release import HOST

#: The registration covers 127.0.0.0/24.
IN_THE_AS, ELSEWHERE = "127.0.0.7", "127.1.0.1"
AS_PROXY = {
    "key_file": "proxy.key",
    "asn": 64500,
    "prefixes": ["127.0.0.0/24", "2001:db8:64::/48"],
    "url": "http://proxy.test:8090",
    "listen": "127.0.0.2:8090",
    "control": {"listen": "127.0.0.2:7901", "address": "127.0.0.2:7901"},
}


class Answer(NamedTuple):
    body: str
    status: int
    content_type: str
    location: str


class Deployment(ExitStack):
    def __init__(self, release):
        super().__init__()
        self.release = release

    def __enter__(self):
        with ExitStack() as stack:
            stack.push(self)
            self.bed = Testbed(self, Network(engine="nfqueue"), clients=1)
            self.folder = self.bed.folder
            shutil.copytree(self.release.folder, self.folder, dirs_exist_ok=True)
            self._start_redis()
            stack.pop_all()
        return self

    def start_all(self):
        self.start_as_proxy()
        self.bed.start_origin()
        self.start_chm()
        self.mbox = self.start_mbox()
        wait_until(self._link_is_up, "the tunnel")
        return self

    def _link_is_up(self):
        link = self.api("mbox", "status")["sites"][0]["link"]
        return link and not link["trouble"]

    def _start_redis(self):
        path, log = self.folder / "redis.socket", self.folder / "redis.log"
        options = "--bind", "127.0.0.1", "--unixsocket", str(path), "--save", ""
        BackgroundProcess(self.bed.mbox, log, "redis-server", *options, "--logfile", str(log))
        wait_until(path.exists, "Redis")
        client = redis.Redis(unix_socket_path=str(path), decode_responses=True)
        self.redis = self.enter_context(closing(client))

    def start_as_proxy(self):
        deployments = [{"key": self.release.run("as-proxy key -c every-mbox.yaml").strip()}]
        settings = AS_PROXY | {"deployments": deployments}
        proxy = launch(self.bed.mbox, "as-proxy", self.folder / "proxy.yaml", settings)
        return proxy.wait_for("as-proxy ready")

    def start_chm(self):
        site = {"host": HOST, "origin": "http://127.0.0.1:80", "redirect": {"carrier": "cookie"}}
        return self.bed.start_chm(
            admin={"listen": "127.0.0.1:9090", "token_file": "admin-token"},
            gate={"listen": "127.0.0.1:8080", "workers": 1, "sites": [site]},
            filter={"points": self.bed.plan.address(2, 254)},
            blocks_file="gate-blocks.json",
        )

    def start_mbox(self):
        site = {
            "redirect": {"carrier": "cookie", "exempt": {"path": "/open"}},
            "premium": {"gold": {"weight": 2, "credentials_file": "credential"}},
        }
        mboxes = {
            name: {"url": f"http://{name}.{HOST}:8080", "health": f"127.0.0.1:{port}"}
            for name, port in (("a", 7900), ("b", 7902))
        }
        return self.bed.start_mbox(
            site,
            listen="127.0.0.1:8080",
            admin={"listen": "127.0.0.1:9090", "token_file": "admin-token"},
            workers=1,
            trusted_proxies="127.0.0.1",
            asn_file="ases.txt",
            multipath={"name": "a", "listen": "127.0.0.1:7900", "mboxes": mboxes},
            source_as=self._source_as("registrations"),
            fleet={"redis": "redis://127.0.0.1:6379", "name": "a"},
        )

    def start_newcomer(self, prefix):
        """An mbox with no state, in the fleet that has this prefix. Its role here is `newcomer`."""
        settings = {
            "listen": "127.0.0.1:8081",
            "secret_file": "mbox.key",
            "sites": [{"host": HOST, "origin": "http://127.0.0.1:9"}],
            "admin": {"listen": "127.0.0.1:9091", "token_file": "admin-token"},
            "workers": 1,
            "asn_file": "ases.txt",
            "source_as": self._source_as("newcomer"),
            "fleet": {"redis": "redis://127.0.0.1:6379", "name": "newcomer", "prefix": prefix},
            "blocks_file": "newcomer-blocks.json",
        }
        daemon = launch(self.bed.mbox, "mbox", self.folder / "newcomer.yaml", settings)
        return daemon.wait_for("mbox ready")

    def _source_as(self, folder):
        trust = {"tals": "certs/rpki/development.tal", "cache": "certs/rpki/cache"}
        return trust | {"key_file": "deployment.key", "folder": folder}

    def admin(self, role, target, method="GET", order=None):
        token = (self.folder / "admin-token").read_text().strip()
        options = ["--head"] if method == "HEAD" else ["-X", method]
        options += ["-d", json.dumps(order)] if order else []
        url = f"http://127.0.0.1:{9091 if role == 'newcomer' else 9090}{target}"
        return self.curl(role, url, "-H", f"Authorization: Bearer {token}", *options)

    def api(self, role, path):
        return json.loads(self.admin(role, f"/api/v1/{path}").body)

    def visit(self, target, *options, role="mbox", source=ELSEWHERE):
        routes = f"{HOST}::127.0.0.1:", "proxy.test::127.0.0.2:"
        options += "--interface", source, *(w for r in routes for w in ("--connect-to", r))
        return self.curl(role, f"http://{HOST}:8080{target}", *options)

    def curl(self, role, url, *options):
        place = self.bed.victim if role == "chm" else self.bed.mbox
        trailer = "\n%{http_code}\n%{content_type}\n%{redirect_url}"
        text = place.run("curl", "-sS", "-m", "20", "--noproxy", "*", "-w", trailer, *options, url)
        body, status, content_type, location = text.rsplit("\n", 3)
        return Answer(body, int(status), content_type, location)

    def relay_a_request(self):
        """So that the API has a sender to list."""
        assert self.visit("/open").status == 200
