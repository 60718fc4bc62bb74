"""A testbed that times small packets.

The kernel handles each packet on the generator's core, so a burst's duration includes the cost
of the path under test.
"""

import json
import re
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ruamel.yaml import YAML

from mpproxy.core.base.units import MBIT
from mpproxy.dataplane.bpf.libbpf import path_of
from mpproxy.lab.testbed.addresses import (
    FIRST_OF_MANY,
    IPERF_PORT,
    MBOX_NET,
    ORIGIN_PORT,
    ROUTER_HOST,
    SIDE_NET,
    SITE,
)
from mpproxy.lab.testbed.namespaces import BackgroundProcess, LabError, Namespace, begin, wait_until
from mpproxy.lab.testbed.network import Network, Testbed

USUAL_SENDERS = 100_000
MOST_SENDERS = 1_000_000
PORTS = [f"udp/{ORIGIN_PORT}", f"tcp/{IPERF_PORT}"]

_TURN_S = 0.15
_KEEP_ACTIVE = 30_000  # Packets a second: enough for every sender to send in each period.
_SINK = """
add table netdev lab
add chain netdev lab sink { type filter hook ingress device to-mbox priority 0; }
add rule netdev lab sink meta protocol ip drop
"""
_LIMIT = f"""
add table ip limits
add set ip limits senders {{ type ipv4_addr; size {2 * USUAL_SENDERS}; flags dynamic; }}
add chain ip limits early {{ type filter hook prerouting priority -300; }}
add rule ip limits early add @senders {{ ip saddr limit rate over 1/hour burst 1 packets }} drop
"""


class Bench:
    def __init__(self, stack: ExitStack, *, is_generator_baseline: bool = False) -> None:
        """A generator baseline times the generator alone.

        With GRO off, its veth refuses redirected frames, so the kernel frees them at once.
        """
        self.bed = bed = Testbed(stack, Network(rate_bit=10**9, buffer_ms=20), 1)
        self._target = "victim"
        bed.mbox.run(
            "ethtool", "--features", "to-clients", "gro", "off" if is_generator_baseline else "on"
        )
        bed.mbox.shell("echo 1 > /proc/sys/net/ipv4/ip_forward")
        bed.router.ip(f"route add default via {bed.plan.mbox}")
        bed.router.run("nft", "-f", "-", stdin=_SINK)
        bed.clients.ip(
            "link add funnel up type veth peer name spout",
            "link set spout up",
            f"address add {bed.plan.address(SIDE_NET, 1)}/24 dev funnel",
            f"neighbour add {bed.plan.address(SIDE_NET, 2)} lladdr 02:00:00:00:00:02 dev funnel",
        )
        (sink,) = json.loads(bed.router.shell("ip -j link show to-mbox"))
        router = bed.plan.address(MBOX_NET, ROUTER_HOST)  # A sink answers no ARP.
        bed.mbox.ip(f"neighbour replace {router} lladdr {sink['address']} dev to-router")
        (device,) = json.loads(bed.mbox.shell("ip -j link show to-clients"))
        pipe = subprocess.PIPE
        self._generator = bed.daemon(
            bed.clients, "pktgen", device["address"], stdin=pipe, stdout=pipe
        )
        try:
            self._generator.wait_for("ready")
        except LabError as error:
            raise LabError(f"this needs eBPF: {str(error).splitlines()[-1]}") from None

    def limit_each_source(self) -> None:
        self.bed.mbox.run("nft", "-f", "-", stdin=_LIMIT)

    @contextmanager
    def frame_sink(self) -> Iterator[None]:
        """Drops packets at the router's XDP hook, in place of its nftables rule.

        Each path ends in its cheapest sink. An XDP frame would need a socket buffer to reach
        nftables, and a plainly forwarded packet already has one.
        """
        self.bed.router.ip(f"link set to-mbox xdpdrv object {path_of('lab')} section xdp.frags")
        yield
        self.bed.router.ip("link set to-mbox xdpdrv off")

    @contextmanager
    def mbox(self, engine: str) -> Iterator[BackgroundProcess]:
        bed = self.bed
        plan = self.bed.plan
        # Listing the senders' network puts them in NFQUEUE's set of verified sources at once.
        listed = [plan.client(0), f"{FIRST_OF_MANY}/10"]
        site = {
            "host": SITE,
            "tunnel": {"key_file": "site.key", "chm": plan.victim, "engine": engine},
            "passthrough": {"ports": PORTS, "addresses": plan.front, "networks": listed},
        }
        settings = {
            "secret_file": "mbox.key",
            "senders": {"max": MOST_SENDERS + 9},
            "sites": [site],
        }
        YAML().dump(settings, path := bed.folder / "prefilled.yaml")
        pipe = subprocess.PIPE
        mbox = bed.daemon(bed.mbox, "prefilled_engine", str(path), stdin=pipe, stdout=pipe)
        self._target = "front"
        yield mbox.wait_for("ready")
        mbox.check()
        mbox.stop()

    def sent_s(self) -> float:
        """Seconds for each packet sent. `forwarded_s` and `dropped_s` have the same unit."""
        seconds, sent = self.send_burst(USUAL_SENDERS, _TURN_S)
        return seconds / sent

    def forwarded_s(self, senders: int = USUAL_SENDERS, most_per_s: int = 0) -> float:
        before = _received(self.bed.router, "to-mbox")
        seconds, _ = self.send_burst(senders, _TURN_S * (4 if most_per_s else 1), most_per_s)
        return seconds / max(_received(self.bed.router, "to-mbox") - before, 1)

    def dropped_s(self) -> float:
        before = _received(self.bed.mbox, "to-clients")
        seconds, _ = self.send_burst(USUAL_SENDERS, _TURN_S)
        return seconds / max(_received(self.bed.mbox, "to-clients") - before, 1)

    def wait_until_all_are_dropped(self) -> None:
        wait_until(lambda: self.forwarded_s() > _TURN_S / 500, "every sender's bucket to be empty")

    def send_burst(self, senders: int, seconds: float, most_per_s: int = 0) -> tuple[float, int]:
        begin(self._generator, self._target, senders, seconds, most_per_s)
        took_s, sent = _answer(self._generator).split()
        return float(took_s), int(sent)

    def tcp_mbit(self) -> float:
        """One flow's goodput at the server, while the usual senders each send a little."""
        bed = self.bed
        target = self._target
        warm_s = 4
        seconds = 5
        bed.router.shell("nft delete table netdev lab")
        server = bed.victim.start(
            "iperf3", "-s1", "-p", str(IPERF_PORT), "--forceflush", stdout=subprocess.PIPE
        )
        assert server.stdout
        wait_until(lambda: server.stdout and "listening" in server.stdout.readline(), "iperf3")
        begin(self._generator, target, USUAL_SENDERS, warm_s + seconds, _KEEP_ACTIVE)
        ends = "-c", getattr(bed.plan, target), "-B", bed.plan.client(0), "-p", str(IPERF_PORT)
        result = bed.clients.run("iperf3", *ends, "-O", str(warm_s), "-t", str(seconds), "--json")
        _answer(self._generator)
        return float(json.loads(result)["end"]["sum_received"]["bits_per_second"]) / 8 / MBIT


def prefill(mbox: BackgroundProcess, senders: int, capacity: int) -> float:
    """Sends one line to `actors.prefilled_engine`, which explains the arguments and result."""
    begin(mbox, senders, capacity)
    return float(_answer(mbox))


def _answer(daemon: BackgroundProcess) -> str:
    assert daemon.process.stdout
    if not (line := daemon.process.stdout.readline()):
        daemon.process.wait()
        daemon.check()
    return line


def _received(where: Namespace, device: str) -> int:
    table = Path(f"/proc/{where.pid}/net/dev").read_text()
    return int(re.findall(rf"{device}:\s*\d+\s+(\d+)", table)[0])
