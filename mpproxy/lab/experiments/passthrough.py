"""Floods against a site whose mbox has no TLS key, and passes its packets through."""

import re
import secrets
import subprocess
import time
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from statistics import fmean
from typing import Any

from mpproxy.config.values import Endpoint
from mpproxy.core.base.units import MBIT
from mpproxy.lab.actors.forgeries import UNVERIFIED_LABEL
from mpproxy.lab.experiments.floods import ALONE_S, OVERLOAD, WARM_UP_S, Watch, prove, start_clients
from mpproxy.lab.testbed.addresses import GATE_PORT, IPERF_PORT, LONGEST_RUN_S, ORIGIN_PORT, SITE
from mpproxy.lab.testbed.namespaces import (
    BackgroundProcess,
    LabError,
    Namespace,
    Report,
    begin,
    require,
    wait_until,
)
from mpproxy.lab.testbed.network import Network, Testbed

_BOTS = 8
_FLOWS = 20
_IPERF_CLIENT = 1
_FIRST_BOT = 2
_FIRST_NEWCOMER = _FIRST_BOT + _BOTS
_FILE_BYTES = 200_000
_PORTS = [f"tcp/{GATE_PORT}", f"tcp/{IPERF_PORT}", f"udp/{ORIGIN_PORT}"]
_TRACK = "{0} -A INPUT -m conntrack --ctstate INVALID -j DROP"


def run_passthrough(
    network: Network, settle_s: int, measure_s: int, report: Report
) -> dict[str, Any]:
    require({"iperf3": "iperf3", "curl": "curl"})
    with ExitStack() as stack:
        bed = Testbed(stack, network, _FIRST_NEWCOMER + 2)
        total_s = WARM_UP_S + ALONE_S + 2 * (settle_s + measure_s)
        bots = [bed.plan.client(_FIRST_BOT + number) for number in range(_BOTS)]
        watch, _, alone = _start(bed, total_s, report)
        prove(bed, _FIRST_BOT, _BOTS, tls=True)
        iperf = _Iperf(bed)
        packets_per_s = OVERLOAD * network.rate_bit // 8 // 1500
        attacks = {
            "udp": start_forger(bed, bed.clients, "datagrams", packets_per_s, *bots),
            "flows": start_clients(bed, "upload", _FIRST_BOT, _BOTS, _FLOWS, tls=True),
        }
        fair = alone / (_BOTS + 2)
        results = {}
        for number, (name, attack) in enumerate(attacks.items()):
            begin(attack)
            watch.catch_up()
            watch.rates(name, settle_s)
            iperf.rate()
            rates = watch.rates("measuring", measure_s)
            iperf_rate = iperf.rate()
            results[name] = {
                "tls_share": round(rates[bed.plan.client(0)] / fair, 3),
                "iperf3_share": round(iperf_rate / fair, 3),
                "link_use": round((rates.total() + iperf_rate) / alone, 3),
                "strangers_use": round(rates[UNVERIFIED_LABEL] / alone, 3),
            } | _newcomer(bed, _FIRST_NEWCOMER + number)
            attack.stop()
    each = results.values()
    return (
        asdict(network)
        | results
        | {
            "good_share": min(min(r["tls_share"], r["iperf3_share"]) for r in each),
            "link_use": min(r["link_use"] for r in each),
            "files_intact": fmean(r["file_intact"] for r in each),
        }
    )


def run_forged(
    network: Network, sources: int, packets_per_s: int, report: Report
) -> dict[str, Any]:
    """Both machines track connections, as they would with any stateful firewall."""
    with ExitStack() as stack:
        bed = Testbed(stack, network, 1)
        sides = bed.mbox, bed.victim
        for side in sides:
            side.shell(_TRACK.format("iptables" if network.ip_version == 4 else "ip6tables"))
        seconds = max(sources // packets_per_s, 1)
        watch, daemons, alone = _start(bed, WARM_UP_S + ALONE_S + seconds, report)
        flood = start_forger(bed, bed.clients, "sources", packets_per_s, sources)
        entries = sum(map(_tracked, sides))
        memory_mb = sum(map(_memory_mb, daemons))
        watch.catch_up()
        begin(flood)
        rates = watch.rates("forged", seconds)
        flood.process.wait()
        return asdict(network) | {
            "sources": sources,
            "packets_per_s": packets_per_s,
            "good_share": round(rates[bed.plan.client(0)] / alone, 3),
            "conntrack_entries_added": sum(map(_tracked, sides)) - entries,
            "memory_added_mb": round(sum(map(_memory_mb, daemons)) - memory_mb, 1),
        }


def start_forger(bed: Testbed, where: Namespace, *arguments: object) -> BackgroundProcess:
    words = map(str, (bed.network.ip_version, *arguments))
    return bed.daemon(where, "forgeries", *words, stdin=subprocess.PIPE).wait_for("ready")


def _start(
    bed: Testbed, total_s: int, report: Report
) -> tuple[Watch, list[BackgroundProcess], int]:
    """Starts the site and one client that uploads over TLS, and measures its goodput alone."""
    plan = bed.plan
    passthrough = {"ports": _PORTS, "addresses": plan.front, "networks": plan.client(_IPERF_CLIENT)}
    daemons = [
        bed.start_chm(protect=[*_PORTS, f"tcp/{ORIGIN_PORT}"], gate=bed.gate(police=[])),
        bed.start_mbox({"passthrough": passthrough}, workers=1),
    ]
    origin = bed.start_origin()
    good = start_clients(bed, "upload", 0, 1, 1, tls=True)
    watch = Watch(origin, [*daemons, good], [plan.client(0)], total_s, report)
    begin(good)
    return watch, daemons, watch.alone(daemons[1])


class _Iperf:
    """One TCP flow from a listed address. Its rate is the server's own figure."""

    def __init__(self, bed: Testbed) -> None:
        self._log = bed.folder / "iperf3.log"
        self._counted = 0
        port = "--port", str(IPERF_PORT)
        with self._log.open("w") as log:
            options = "--server", "--interval", "0.25", "--format", "k", "--forceflush"
            bed.victim.start("iperf3", *port, *options, stdout=log)
        wait_until(lambda: "listening" in self._log.read_text(), "iperf3")
        client = "--client", bed.plan.front, "--bind", bed.plan.client(_IPERF_CLIENT)
        bed.clients.start(
            "iperf3", *port, *client, "--time", str(LONGEST_RUN_S), stdout=subprocess.DEVNULL
        )
        wait_until(lambda: "bits/sec" in self._log.read_text(), "iperf3's traffic")

    def rate(self) -> float:
        """The mean goodput since the previous call, in bytes a second."""
        kilobits = re.findall(r"([0-9.]+) Kbits/sec", self._log.read_text())
        new = kilobits[self._counted :]
        self._counted = len(kilobits)
        return fmean(map(float, new or [0])) * MBIT / 1000


def _newcomer(bed: Testbed, number: int) -> dict[str, float]:
    """Has curl send a file and get it back in mid-attack, from an unverified address."""
    sent = bed.folder / "sent"
    received = bed.folder / f"received.{number}"
    sent.write_bytes(secrets.token_bytes(_FILE_BYTES))
    start = time.monotonic()
    try:
        bed.clients.run(
            *("curl", "-sSL", "-m", "30", "--noproxy", "*", "--cacert", str(bed.ca_file)),
            *("--connect-to", f"::{Endpoint(bed.plan.front, GATE_PORT)}"),
            *("--interface", bed.plan.client(number), "-o", str(received)),
            *("-H", "Expect: 100-continue", "--data-binary", f"@{sent}", f"https://{SITE}/echo"),
        )
        is_intact = received.read_bytes() == sent.read_bytes()
    except LabError:
        is_intact = False
    return {"file_intact": int(is_intact), "newcomer_s": round(time.monotonic() - start, 1)}


def _tracked(side: Namespace) -> int:
    return int(side.shell("cat /proc/sys/net/netfilter/nf_conntrack_count"))


def _memory_mb(daemon: BackgroundProcess) -> float:
    """The resident memory of the daemon and its children."""
    statuses = "".join(Path(f"/proc/{each}/status").read_text() for each in daemon.pids)
    return sum(map(int, re.findall(r"VmRSS:\s*(\d+)", statuses))) / 1000
