"""clients -- mbox -- (delay) -- router =bottleneck= victim, with the real mbox and CHM."""

import itertools
import subprocess
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from mpproxy.config.development import write_certificate
from mpproxy.config.files import create
from mpproxy.config.starter import new_key
from mpproxy.config.values import Endpoint
from mpproxy.core.keys import TunnelKeys
from mpproxy.lab.namespaces import MODULE, Daemon, Namespace, Place, require
from mpproxy.lab.plan import (
    CLIENTS_NET,
    GATE_PORT,
    MARKER,
    MBOX_NET,
    MBOX_PORT,
    ORIGIN_PORT,
    ROUTER_HOST,
    SIDE_NET,
    SITE,
    VICTIM_NET,
    Plan,
)


@dataclass(frozen=True)
class Network:
    rate_bit: int = 20_000_000
    delay_ms: float = 0  # For the round trip.
    buffer_ms: float = 50
    congestion_control: str = "cubic"
    ip_version: int = 4
    engine: str = "auto"


class Testbed:
    __test__ = False

    def __init__(self, stack: ExitStack, network: Network, clients: int) -> None:
        require({"iptables": "iptables"})
        self.network, self._stack = network, stack
        self._numbers = itertools.count()
        self.plan = Plan(network.ip_version)
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mpproxy-lab-")))
        for name in ("mbox.key", "site.key"):
            create(self.folder / name, new_key(), 0o600)
        self.clients = marked_namespace(stack, None)
        self.mbox, self.router, self.victim = (
            marked_namespace(stack, self.clients) for _ in range(3)
        )
        cable(self.clients, "to-mbox", self.mbox, "to-clients")
        cable(self.router, "to-victim", self.victim, "to-router")
        if network.delay_ms:
            wire = marked_namespace(stack, self.clients)
            cable(self.mbox, "to-router", wire, "to-mbox")
            cable(wire, "to-router", self.router, "to-mbox")
            require({"ethtool": "ethtool"})
            for side, device in ((self.mbox, "to-router"), (self.router, "to-mbox")):
                # A packet socket cannot carry a tunnel's segmentation offload.
                side.run("ethtool", "--features", device, "tx-udp_tnl-segmentation", "off")
            self.daemon(wire, "wire", str(network.delay_ms / 2)).wait_for("ready")
        else:
            cable(self.mbox, "to-router", self.router, "to-mbox")
        self._address(clients)
        self.set_rate(network.rate_bit)

    def set_rate(self, rate_bit: int) -> None:
        queue_bytes = max(int(rate_bit / 8 * self.network.buffer_ms / 1000), 3100)
        burst_bytes = max(rate_bit // 8 // 100, 3100)  # 10 ms, since timers can be that late.
        tbf = f"tbf rate {rate_bit}bit burst {burst_bytes} limit {queue_bytes}"
        self.router.shell(f"tc qdisc replace dev to-victim root {tbf}")

    def daemon(self, where: Namespace, name: str, *arguments: str, **options: Any) -> Daemon:
        """Runs one of this package's modules."""
        log = self.folder / f"{name}.{next(self._numbers)}.log"
        return Daemon(where, log, *MODULE, f"mpproxy.lab.{name}", *arguments, **options)

    def start_origin(self) -> Daemon:
        version = str(self.network.ip_version)
        return self.daemon(self.victim, "origin", version, stdout=subprocess.PIPE).wait_for("ready")

    def start_mbox(self, site: dict[str, Any] | None = None, **settings: Any) -> Daemon:
        origin = f"http://{Endpoint(self.plan.victim, ORIGIN_PORT)}"
        usual = {
            "listen": [str(Endpoint(self.plan.front, MBOX_PORT))],
            "secret_file": "mbox.key",
            "senders": {"ipv6_estate_prefix": 64},  # The benchmark range is one /48 in all.
            "sites": [
                {"host": SITE, "origin": origin, "tunnel": {"key_file": "site.key"}} | (site or {})
            ],
        }
        settings = usual | settings
        for each in settings["sites"]:
            if each.get("tunnel"):
                each["tunnel"] = {"engine": self.network.engine} | each["tunnel"]
        return self._start(self.mbox, "mbox", settings)

    def start_chm(self, **settings: Any) -> Daemon:
        protect = [f"tcp/{ORIGIN_PORT}", f"udp/{ORIGIN_PORT}"]
        usual = {"key_file": "site.key", "mboxes": [self.plan.mbox], "protect": protect}
        settings.setdefault("engine", self.network.engine)
        return self._start(self.victim, "chm", usual | settings)

    def start_filter(self, **settings: Any) -> Daemon:
        create(self.folder / "filter.key", self.keys.filter.key.hex(), 0o600)
        usual = {"key_file": "filter.key", "chm": self.plan.victim}
        return self._start(self.router, "filter", usual | settings)

    @property
    def keys(self) -> TunnelKeys:
        return TunnelKeys(bytes.fromhex((self.folder / "site.key").read_text()))

    def gate(self, **site: Any) -> dict[str, Any]:
        """Settings for a gate before the origin. Clients must trust `ca_file`."""
        self.ca_file, cert_file, key_file = write_certificate(self.folder, [SITE])
        certificate = {"cert_file": str(cert_file), "key_file": str(key_file)}
        listen = str(Endpoint(self.plan.victim, GATE_PORT))
        return {
            "workers": 1,
            "tls": {"listen": listen, "certificates": [certificate]},
            "sites": [{"host": SITE, "origin": f"http://127.0.0.1:{ORIGIN_PORT}"} | site],
        }

    def side_road(self) -> Namespace:
        """Another way to the router, around the mbox."""
        plan, side = self.plan, marked_namespace(self._stack, self.clients)
        length, everywhere = (24, "0.0.0.0/0") if plan.ip_version == 4 else (64, "::/0")
        gateway = plan.address(SIDE_NET, ROUTER_HOST)
        cable(side, "to-router", self.router, "to-side")
        self.router.ip(f"address add {gateway}/{length} dev to-side")
        self.router.shell("for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $f; done")
        side.ip(
            f"address add {plan.address(SIDE_NET, 1)}/{length} dev to-router",
            f"route add {everywhere} via {gateway}",
        )
        return side

    def _start(self, where: Namespace, role: str, settings: dict[str, Any]) -> Daemon:
        return launch(where, role, self.folder / f"{role}.yaml", settings).wait_for(f"{role} ready")

    def _address(self, clients: int) -> None:
        plan, v4 = self.plan, self.network.ip_version == 4
        length, everywhere = (24, "0.0.0.0/0") if v4 else (64, "::/0")

        def add(net: int, host: int, device: str) -> str:
            return f"address add {plan.address(net, host)}/{length} dev {device}"

        def route(to: str, net: int, host: int = ROUTER_HOST) -> str:
            # A namespace may not pick every algorithm by sysctl, but a route may.
            algorithm = self.network.congestion_control
            return f"route add {to} via {plan.address(net, host)} congctl {algorithm}"

        own = [f"address add {plan.client(number)} dev to-mbox" for number in range(clients)]
        self.clients.ip(add(CLIENTS_NET, 1, "to-mbox"), *own, route(everywhere, CLIENTS_NET))
        self.mbox.ip(
            add(CLIENTS_NET, ROUTER_HOST, "to-clients"),
            add(MBOX_NET, 1, "to-router"),
            route(everywhere, CLIENTS_NET, 1),
            route(f"{plan.address(VICTIM_NET, 0)}/{length}", MBOX_NET),
        )
        self.router.ip(
            add(MBOX_NET, ROUTER_HOST, "to-mbox"), add(VICTIM_NET, ROUTER_HOST, "to-victim")
        )
        self.victim.ip(add(VICTIM_NET, 1, "to-router"), route(everywhere, VICTIM_NET))
        forwarding = "ipv4/ip_forward" if v4 else "ipv6/conf/all/forwarding"
        self.router.shell(f"echo 1 > /proc/sys/net/{forwarding}")


def marked_namespace(stack: ExitStack, sibling: Namespace | None) -> Namespace:
    namespace = Namespace(stack, sibling)
    namespace.ip("link set lo up", f"link add {MARKER} type veth")
    # Duplicate address detection would hold IPv6 up for a second or two.
    namespace.shell("f=/proc/sys/net/ipv6/conf/default/accept_dad; [ ! -e $f ] || echo 0 > $f")
    return namespace


def launch(where: Place, role: str, path: Path, settings: dict[str, Any]) -> Daemon:
    """Runs `mpproxy ROLE` from a file of these settings."""
    YAML().dump(settings, path)
    return Daemon(where, path.with_suffix(".log"), *MODULE, "mpproxy", role, "-c", str(path))


def cable(one: Namespace, name: str, other: Namespace, other_name: str) -> None:
    one.ip(f"link add {name} up type veth peer name {other_name} netns {other.pid}")
    other.ip(f"link set {other_name} up")
