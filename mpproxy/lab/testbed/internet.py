"""Builds the testbed for proofs, and reads the origin's log to see whose requests arrive."""

import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpproxy.lab.testbed.addresses import ROUTER_HOST
from mpproxy.lab.testbed.internet_addresses import DOMAIN, SITES, TREE, address_of
from mpproxy.lab.testbed.namespaces import MODULE, BackgroundProcess, require
from mpproxy.lab.testbed.network import cable, launch, marked_namespace
from mpproxy.pki.dev_ca import write_certificate
from mpproxy.runtime.starter import new_key
from mpproxy.system.atomic_write import create

_CURL = "curl", "-qsL", "--noproxy", "*", "--max-time", "10"
_ATTACKER = *MODULE, "mpproxy.lab.actors.on_path_attacker"


class Internet:
    def __init__(self, stack: ExitStack) -> None:
        require({"curl": "curl"})
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mpproxy-lab-")))
        for name in ("mbox.key", "deployment.key", "proxy.key"):
            create(self.folder / name, new_key(), 0o600)
        self._ca_file, cert, key = write_certificate(self.folder, [DOMAIN, *SITES.values()])
        self._certificate = {"cert_file": cert.name, "key_file": key.name}
        core = marked_namespace(stack, None)
        self.machines = {"core": core} | {name: marked_namespace(stack, core) for name in TREE}
        for name in TREE:
            self._connect(name)
        log = self.folder / "origin.log"
        command = *MODULE, "mpproxy.lab.actors.logging_origin"
        self._origin = BackgroundProcess(self.machines["origin"], log, *command).wait_for("ready")

    def _connect(self, name: str) -> None:
        parent = TREE[name][0]
        below = self.machines[name]
        above = self.machines[parent]
        gateway = address_of(name, ROUTER_HOST)
        cable(above, f"to-{name}", below, "uplink")
        above.ip(f"address add {gateway}/24 dev to-{name}")
        above.shell("echo 1 > /proc/sys/net/ipv4/ip_forward")
        below.ip(
            f"address add {address_of(name)}/24 dev uplink", f"route add default via {gateway}"
        )
        if parent != "core":
            self.machines["core"].ip(f"route add {address_of(name, 0)}/24 via {address_of(parent)}")

    def listeners(self) -> dict[str, Any]:
        tls = {"listen": "0.0.0.0:443", "certificates": [self._certificate]}
        return {"listen": "0.0.0.0:80", "tls": tls}

    def start_mbox(self, name: str, **settings: Any) -> BackgroundProcess:
        sites = [
            {
                "host": host,
                "origin": f"http://{address_of('origin')}",
                "redirect": {"carrier": carrier},
            }
            for carrier, host in SITES.items()
        ]
        usual = {"secret_file": "mbox.key", "sites": sites, "workers": 1} | self.listeners()
        return launch(self.machines[name], "mbox", self.folder / f"{name}.yaml", usual | settings)

    def visit(self, url: str, entry: str) -> bool:
        """Whether curl, at the client and with no token, reaches the origin by the `entry` mbox."""
        routes = [f"{name}.{DOMAIN}::{address_of(name)}:" for name in TREE]
        options = [f for r in (*routes, f"::{address_of(entry)}:") for f in ("--connect-to", r)]
        curl = *_CURL, "--cookie", "", "--cacert", str(self._ca_file), *options, url
        client = self.machines["client"]
        return self._gets_in(lambda: client.start(*curl, stdout=subprocess.DEVNULL).wait())

    def impersonate(self, trick: str, url: str, entry: str, where: str = "attacker") -> bool:
        """Whether a router that takes the client's address for its own reaches the origin."""
        router = self.machines[where]
        address = f"{address_of('client')}/32 dev lo"
        router.ip(f"address add {address}")
        try:
            return self._gets_in(
                lambda: router.run(*_ATTACKER, str(self.folder), trick, url, entry)
            )
        finally:
            router.ip(f"address del {address}")

    @contextmanager
    def eavesdropping(self) -> Iterator[None]:
        command = *_ATTACKER, str(self.folder), "listen"
        log = self.folder / "attacker.log"
        attacker = BackgroundProcess(
            self.machines["attacker"], log, *command, stdin=subprocess.PIPE
        )
        attacker.wait_for("ready")
        yield
        attacker.process.communicate(timeout=10)

    def _gets_in(self, attempt: Callable[[], object]) -> bool:
        """Whether the origin gets a request in the client's name."""
        before = self._origin.log.split().count(address_of("client"))
        attempt()
        self._origin.check()
        return self._origin.log.split().count(address_of("client")) > before


def urls_of(machine: str) -> list[str]:
    return [f"{scheme}://{machine}.{DOMAIN}" for scheme in ("http", "https")]
