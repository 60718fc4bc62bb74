"""Packets a second through one core: both engines, beside plain forwarding and nftables."""

import json
import re
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from mpproxy.core.units import MBIT
from mpproxy.lab.floods import begin
from mpproxy.lab.namespaces import Daemon, LabError, Namespace, Report, require, wait_until
from mpproxy.lab.plan import FIRST_OF_MANY, IPERF_PORT, ORIGIN_PORT, SIDE_NET, SITE
from mpproxy.lab.testbed import Network, Testbed
from mpproxy.packets.ebpf.libbpf import path_of

_SIZES = 1000, 100_000, 1_000_000
_USUAL = 100_000
_TURN_S = 0.3
_AMPLE, _SCANT = 1 << 31, 40_000  # Capacities in bytes a second.
_NFQUEUE_OFFERED = 150_000  # A second. More would only take the engine's time in the kernel.
_KEEP_ACTIVE = 30_000  # A second, so each of the usual senders sends in each period.
_PORTS = [f"udp/{ORIGIN_PORT}", f"tcp/{IPERF_PORT}"]
_SINK = """
add table netdev lab
add chain netdev lab sink { type filter hook ingress device to-mbox priority 0; }
add rule netdev lab sink meta protocol ip drop
"""
_LIMIT = f"""
add table ip limits
add set ip limits senders {{ type ipv4_addr; size {2 * _USUAL}; flags dynamic; }}
add chain ip limits early {{ type filter hook prerouting priority -300; }}
add rule ip limits early add @senders {{ ip saddr limit rate over 1/hour burst 1 packets }} drop
"""


def run_packet_rate(turns: int, report: Report) -> dict[str, Any]:
    require({"nft": "nftables", "ethtool": "ethtool", "iperf3": "iperf3"})
    with ExitStack() as stack:
        bench = _Bench(stack, turns)
        report(0, "plain forwarding and nftables")
        rates = bench.peers()
        costs: dict[str, dict[str, int]] = {}
        ticks: dict[str, float] = {}
        report(0.1, "eBPF")
        with bench.frame_sink(), bench.mbox("ebpf") as mbox:
            costs["ebpf"] = bench.engine("ebpf", mbox, rates, ticks)
        with bench.mbox("ebpf") as mbox:
            _order(mbox, _USUAL, -_AMPLE)
            rates["ebpf_shaped"] = bench.forwarded("front", _USUAL)
        report(0.45, "NFQUEUE")
        with bench.mbox("nfqueue") as mbox:
            costs["nfqueue"] = bench.engine("nfqueue", mbox, rates, ticks)
        rates["plain"] = max(rates["plain"], bench.forwarded("victim", _USUAL))
        report(0.75, "TCP at 1 Gbit/s")
        bed = bench.bed
        bed.router.shell("nft delete table netdev lab")
        plain_mbit = bench.tcp_mbit("victim")
        bed.start_chm(protect=_PORTS, engine="ebpf")
        with bench.mbox("ebpf") as mbox:
            _order(mbox, _USUAL, 0)
            policed_mbit = bench.tcp_mbit("front")
    return {
        "ebpf_over_plain": round(rates["ebpf"] / rates["plain"], 2),
        "ebpf_shaped_over_plain": round(rates["ebpf_shaped"] / rates["plain"], 2),
        "ebpf_over_nfqueue": round(rates["ebpf"] / rates["nfqueue"], 1),
        "drop_over_nftables": round(rates["ebpf_drop"] / rates["nftables_drop"], 2),
        "tcp_over_plain": round(policed_mbit / plain_mbit, 3),
        "tcp_mbit": {"plain": round(plain_mbit), "ebpf": round(policed_mbit)},
        "packets_per_s": {name: round(rate) for name, rate in rates.items()},
        "ns_per_packet": costs,
        "tick_ms": ticks,
    }


class _Bench:
    """The sender's core also does all that the kernel does to its packets. So the times add up, and
    the sender's own, measured with nobody to take its packets, is taken off each.
    """

    def __init__(self, stack: ExitStack, turns: int) -> None:
        self.bed = bed = Testbed(stack, Network(rate_bit=10**9, buffer_ms=20), 1)
        self._turns = turns
        bed.mbox.shell("echo 1 > /proc/sys/net/ipv4/ip_forward")
        bed.router.ip(f"route add default via {bed.plan.mbox}")
        bed.router.run("nft", "-f", "-", stdin=_SINK)
        bed.clients.ip(
            "link add funnel up type veth peer name spout",
            "link set spout up",
            f"address add {bed.plan.address(SIDE_NET, 1)}/24 dev funnel",
            f"neighbour add {bed.plan.address(SIDE_NET, 2)} lladdr 02:00:00:00:00:02 dev funnel",
        )
        (device,) = json.loads(bed.mbox.shell("ip -j link show to-clients"))
        pipe = subprocess.PIPE
        self._blaster = bed.daemon(
            bed.clients, "blaster", device["address"], stdin=pipe, stdout=pipe
        )
        try:
            self._blaster.wait_for("ready")
        except LabError as error:
            raise LabError(f"this needs eBPF: {str(error).splitlines()[-1]}") from None

    def peers(self) -> dict[str, float]:
        bed = self.bed
        # With nothing at the far end to take them, frames are freed at once.
        bed.mbox.run("ethtool", "--features", "to-clients", "gro", "off")
        blasts = [self._blast("victim", _USUAL, _TURN_S, 0) for _ in range(2 * self._turns)]
        self._own_s = min(seconds / sent for seconds, sent in blasts)
        bed.mbox.run("ethtool", "--features", "to-clients", "gro", "on")
        rates = {"generator": 1 / self._own_s, "plain": self.forwarded("victim", _USUAL)}
        bed.mbox.run("nft", "-f", "-", stdin=_LIMIT)
        rates["nftables_drop"] = self._dropped("victim")
        bed.mbox.shell("nft delete table ip limits")
        return rates

    def engine(
        self, name: str, mbox: Daemon, rates: dict[str, float], ticks: dict[str, float]
    ) -> dict[str, int]:
        """Adds to the rates and the ticks. Gives nanoseconds a packet, by the count of senders."""
        costs, offered = {}, _NFQUEUE_OFFERED * (name == "nfqueue")
        for senders in _SIZES:
            _order(mbox, senders, _AMPLE)
            if not offered:  # So that every one of them is active.
                self._blast("front", senders, senders / 300_000, 0)
            rate = self.forwarded("front", senders, offered)
            costs[str(senders)] = round(1e9 / rate)
            if name == "ebpf":
                _order(mbox, senders, 0)
                self._blast("front", senders, max(senders / 500_000, 0.3), 0)
                ticks[str(senders)] = round(_order(mbox, senders, 0), 1)
            if senders == _USUAL:
                rates[name] = rate
            if senders == _USUAL and name == "ebpf":
                _order(mbox, senders, _SCANT)
                rates["ebpf_drop"] = self._dropped("front")
        return costs

    @contextmanager
    def frame_sink(self) -> Iterator[None]:
        """Each path ends in the cheapest sink for it: this one, or nftables for socket buffers."""
        self.bed.router.ip(f"link set to-mbox xdpdrv object {path_of('lab')} section xdp.frags")
        yield
        self.bed.router.ip("link set to-mbox xdpdrv off")

    @contextmanager
    def mbox(self, engine: str) -> Iterator[Daemon]:
        bed, plan = self.bed, self.bed.plan
        # Its senders are listed too, so that NFQUEUE's set of proved sources has them at once.
        listed = [plan.client(0), f"{FIRST_OF_MANY}/10"]
        site = {
            "host": SITE,
            "tunnel": {"key_file": "site.key", "chm": plan.victim, "engine": engine},
            "passthrough": {"ports": _PORTS, "addresses": plan.front, "networks": listed},
        }
        settings = {"secret_file": "mbox.key", "senders": {"max": _SIZES[-1] + 9}, "sites": [site]}
        YAML().dump(settings, path := bed.folder / "crowded.yaml")
        pipe = subprocess.PIPE
        mbox = bed.daemon(bed.mbox, "crowded_mbox", str(path), stdin=pipe, stdout=pipe)
        yield mbox.wait_for("ready")
        mbox.check()
        mbox.stop()

    def forwarded(self, target: str, senders: int, most_per_s: int = 0) -> float:
        return self._rate(self.bed.router, "to-mbox", target, senders, most_per_s)

    def _dropped(self, target: str) -> float:
        def is_turned_away() -> bool:
            before, (_, sent) = (
                _received(router, "to-mbox"),
                self._blast(target, _USUAL, _TURN_S, 0),
            )
            return _received(router, "to-mbox") - before < sent / 200

        router = self.bed.router
        wait_until(is_turned_away, "every sender's bucket to be empty")
        return self._rate(self.bed.mbox, "to-clients", target, _USUAL, 0)

    def _rate(
        self, where: Namespace, device: str, target: str, senders: int, most_per_s: int
    ) -> float:
        rates = []
        for _ in range(self._turns + 1):  # The first warms up.
            before = _received(where, device)
            seconds, sent = self._blast(target, senders, _TURN_S, most_per_s)
            seconds -= 0 if most_per_s else sent * self._own_s  # NFQUEUE has the other core.
            rates.append((_received(where, device) - before) / seconds)
        return max(rates[1:])  # Whatever else the machine does can only slow a turn.

    def _blast(self, *orders: object) -> tuple[float, int]:
        begin(self._blaster, *orders)
        seconds, sent = _answer(self._blaster).split()
        return float(seconds), int(sent)

    def tcp_mbit(self, target: str) -> float:
        """One flow's goodput at the server, while the usual senders each send a little."""
        bed, warm_s, seconds = self.bed, 4, 5
        server = bed.victim.start(
            "iperf3", "-s1", "-p", str(IPERF_PORT), "--forceflush", stdout=subprocess.PIPE
        )
        assert server.stdout
        wait_until(lambda: server.stdout and "listening" in server.stdout.readline(), "iperf3")
        begin(self._blaster, target, _USUAL, warm_s + seconds, _KEEP_ACTIVE)
        ends = "-c", getattr(bed.plan, target), "-B", bed.plan.client(0), "-p", str(IPERF_PORT)
        result = bed.clients.run("iperf3", *ends, "-O", str(warm_s), "-t", str(seconds), "--json")
        _answer(self._blaster)
        return float(json.loads(result)["end"]["sum_received"]["bits_per_second"]) / 8 / MBIT


def _order(mbox: Daemon, senders: int, capacity: int) -> float:
    begin(mbox, senders, capacity)
    return float(_answer(mbox))


def _answer(daemon: Daemon) -> str:
    assert daemon.process.stdout
    if not (line := daemon.process.stdout.readline()):
        daemon.process.wait()
        daemon.check()
    return line


def _received(where: Namespace, device: str) -> int:
    table = Path(f"/proc/{where.pid}/net/dev").read_text()
    return int(re.findall(rf"{device}:\s*\d+\s+(\d+)", table)[0])
