"""A long flood of every kind at once, with reloads and blocks. Memory and files must stay flat."""

import json
import re
import signal
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from statistics import median
from typing import Any

from mpproxy.lab.experiments.floods import Watch, prove, start_clients, start_datagrams
from mpproxy.lab.experiments.passthrough import start_forger
from mpproxy.lab.testbed.addresses import ADMIN, ORIGIN_PORT
from mpproxy.lab.testbed.namespaces import BackgroundProcess, Report, begin, require
from mpproxy.lab.testbed.network import Network, Testbed

_SAMPLES = 40
_FORGED_A_SECOND = 2000
_TOKEN = "the-lab-has-this-token"


def run_soak(network: Network, seconds: int, report: Report) -> dict[str, Any]:
    require({"curl": "curl"})
    with ExitStack() as stack:
        bed = Testbed(stack, network, 60)
        (bed.folder / "token").write_text(_TOKEN)
        admin = {"listen": ADMIN, "token_file": "token"}
        passing = {"ports": f"udp/{ORIGIN_PORT}", "addresses": bed.plan.front}
        site = {"passthrough": passing, "redirect": {"lifetime": "1m"}}
        limits = {"header_timeout": "3s"}
        daemons = {"chm": bed.start_chm(), "mbox": bed.start_mbox(site, admin=admin, limits=limits)}
        origin = bed.start_origin()
        flat = prove(bed, 1, 4)
        load = [
            start_clients(bed, "upload", 0, 1, 1),
            start_clients(bed, "upload", 5, 5, 10),
            start_clients(bed, "churn", 10, 50, 2),
            start_datagrams(bed, network.rate_bit, "shrew", flat),
            start_forger(bed, bed.clients, "datagrams", _FORGED_A_SECOND, bed.plan.client(59)),
        ]
        watch = Watch(origin, [*daemons.values(), *load], [bed.plan.client(0)], seconds, report)
        for each in load:
            begin(each)
        series: dict[str, list[float]] = {}
        for number in range(_SAMPLES):
            good = watch.rates("flooding", max(seconds // _SAMPLES, 1))[bed.plan.client(0)]
            for name, value in (("good_bytes_s", good), *_footprints(daemons)):
                series.setdefault(name, []).append(value)
            _operate(bed, daemons["mbox"], number)
    quarter = _SAMPLES // 4  # The first quarter is warm-up, and is left out.
    figures = {
        name: {"early": median(values[quarter : 2 * quarter]), "late": median(values[-quarter:])}
        for name, values in series.items()
    }
    return asdict(network) | {"seconds": seconds} | figures | {"series": series}


def _operate(bed: Testbed, mbox: BackgroundProcess, number: int) -> None:
    """Acts as an operator: blocks 100 addresses, reads the status, and reloads every other time."""
    order = {"targets": [f"100.{64 + number}.0.{host}" for host in range(100)], "for": "5s"}
    bed.ask_admin("api/v1/blocks", "-H", f"Authorization: Bearer {_TOKEN}", "-d", json.dumps(order))
    for path in ("metrics", "api/v1/status"):
        bed.ask_admin(path)
    if not number % 2:
        mbox.process.send_signal(signal.SIGHUP)


def _footprints(daemons: dict[str, BackgroundProcess]) -> list[tuple[str, float]]:
    """Each daemon's memory and open files. Shared memory counts once, and libraries not at all."""
    found = []
    for name, daemon in daemons.items():
        memory_kb = files = 0
        for pid in daemon.pids:
            with suppress(OSError):  # A reload's loader process may have exited by now.
                rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
                memory_kb += sum(map(int, re.findall(r"Pss_(?:Anon|Shmem): +(\d+)", rollup)))
                files += len(list(Path(f"/proc/{pid}/fd").iterdir()))
        found += [(f"{name}_memory_mb", round(memory_kb / 1000, 1)), (f"{name}_files", files)]
    return found
