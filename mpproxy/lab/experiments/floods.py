"""One good client uploads, alone and then under attack. The origin's counts give the figures."""

import json
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from typing import Any

from mpproxy.core.base.units import MBIT
from mpproxy.lab.actors.counting_origin import REPORT_GAP_S
from mpproxy.lab.testbed.namespaces import BackgroundProcess, LabError, Report, begin
from mpproxy.lab.testbed.network import Network, Testbed

OVERLOAD = 3
_ON_OFF_S = {"flat": (1, 0), "shrew": (1, 1)}
WARM_UP_S = 4
ALONE_S = 3


@dataclass(frozen=True)
class Flood:
    attack: str
    network: Network = field(default_factory=Network)
    profile: str = "default"
    policy: str = "per_sender"
    defended: bool = True
    bots: int = 9
    flows: int = 20
    rate_after_bit: int | None = None
    settle_s: int = 10
    measure_s: int = 10

    @property
    def fair_fraction(self) -> float:
        """The good client's fair part of the link, which is all of it while the bots pause."""
        on_s, off_s = _ON_OFF_S.get(self.attack, (1, 0))
        return (on_s / (self.bots + 1) + off_s) / (on_s + off_s)


def run_flood(flood: Flood, report: Report) -> dict[str, Any]:
    with ExitStack() as stack:
        bed = Testbed(stack, flood.network, flood.bots + 1)
        daemons = [bed.start_chm()]
        police = ["requests", "packets"] if flood.defended else []
        daemons.append(
            bed.start_mbox({"profile": flood.profile, "policy": flood.policy, "police": police})
        )
        origin = bed.start_origin()
        good = start_clients(bed, "upload", 0, 1, 1)
        bots = prepare_attack(bed, flood)
        settles = 2 if flood.rate_after_bit else 1
        total_s = WARM_UP_S + ALONE_S + settles * flood.settle_s + flood.measure_s
        watch = Watch(origin, [*daemons, good], [bed.plan.client(0)], total_s, report)

        begin(good)
        alone = watch.alone(daemons[1])
        if bots:
            begin(bots)
        watch.rates("attack", flood.settle_s)
        link = float(alone)
        if flood.rate_after_bit:
            bed.set_rate(flood.rate_after_bit)
            link *= flood.rate_after_bit / flood.network.rate_bit
            watch.rates("new rate", flood.settle_s)
        measured = watch.rates("measuring", flood.measure_s)
        rates = [measured[bed.plan.client(number)] for number in range(flood.bots + 1)]
    settings = asdict(flood)
    network: dict[str, Any] = settings.pop("network")
    return (
        network | settings | _figures(rates, link, flood) | {"alone_mbit": round(alone / MBIT, 3)}
    )


def _figures(rates: list[int], link: float, flood: Flood) -> dict[str, float]:
    figures = {
        "good_share": rates[0] / (link * flood.fair_fraction),
        "link_use": sum(rates) / link,
        "jain": jain(rates),
        "good_mbit": rates[0] / MBIT,
        "bot_mbit": sum(rates[1:]) / max(flood.bots, 1) / MBIT,
    }
    return {name: round(value, 3) for name, value in figures.items()}


def jain(rates: Collection[float]) -> float:
    return sum(rates) ** 2 / (len(rates) * sum(rate**2 for rate in rates) or 1)


def start_clients(
    bed: Testbed, job: str, first: int, count: int, flows: int, *, tls: bool = False
) -> BackgroundProcess:
    ca_file = [bed.ca_file] if tls else []
    arguments = map(str, (bed.network.ip_version, first, count, flows, *ca_file))
    pipe = subprocess.PIPE
    return bed.daemon(bed.clients, "clients", job, *arguments, stdin=pipe, stdout=pipe).wait_for(
        "ready"
    )


def prepare_attack(bed: Testbed, flood: Flood) -> BackgroundProcess | None:
    if not flood.bots:
        return None
    if flood.attack == "reactive":
        return start_clients(bed, "upload", 1, flood.bots, flood.flows)
    ports = prove(bed, 1, flood.bots)
    return start_datagrams(bed, OVERLOAD * flood.network.rate_bit, flood.attack, ports)


def start_datagrams(
    bed: Testbed, rate_bit: int, attack: str, ports: list[str]
) -> BackgroundProcess:
    arguments = map(str, (bed.network.ip_version, rate_bit, *_ON_OFF_S[attack], *ports))
    return bed.daemon(bed.mbox, "datagrams", *arguments, stdin=subprocess.PIPE).wait_for("ready")


def prove(bed: Testbed, first: int, count: int, *, tls: bool = False) -> list[str]:
    """Has these clients pass the redirect. Returns each address and its upstream port."""
    holder = start_clients(bed, "hold", first, count, 1, tls=tls)
    begin(holder)
    assert holder.process.stdout
    ports = [holder.process.stdout.readline().strip() for _ in range(count)]
    holder.check()
    return ports


class Watch:
    """Follows the origin's reports, which also keep the experiment's time."""

    def __init__(
        self,
        origin: BackgroundProcess,
        others: list[BackgroundProcess],
        good: Collection[str],
        total_s: int,
        report: Report,
    ) -> None:
        self._origin = origin
        self._others = others
        self._good = good
        self._total_s = total_s
        self._report = report
        self._elapsed_s = 0
        self.catch_up()

    def catch_up(self) -> None:
        """Skips the reports that queued up while the experiment was not reading them."""
        now = time.monotonic()
        while (last := self._read())["at"] < now:
            pass
        self._last = last

    def _step(self) -> Counter[str]:
        """Each client's goodput until the next report."""
        before = self._last
        self._last = self._read()
        return _between(before, self._last)

    def alone(self, mbox: BackgroundProcess) -> int:
        """What the good client gets with the link to itself."""
        self.rates("alone", WARM_UP_S)
        if not (rate := self.rates("alone", ALONE_S).total()):
            raise LabError(f"nothing reached the origin. The mbox said:\n{mbox.log}")
        return rate

    def rates(
        self, phase: str, seconds: int, each: Callable[[Counter[str]], object] = len
    ) -> Counter[str]:
        """Each client's goodput, in bytes a second, over the next `seconds`.

        `each` is called with the goodputs of every report in that time.
        """
        start = self._last
        for _ in range(seconds):
            before = self._last
            for _ in range(round(1 / REPORT_GAP_S)):
                each(self._step())
            self._elapsed_s += 1
            rates = _between(before, self._last)
            good = sum(rates[client] for client in self._good) / MBIT
            bots = rates.total() / MBIT - good
            self._report(
                self._elapsed_s / self._total_s,
                f"{phase:9}  good {good:5.2f}  bots {bots:5.2f} Mbit/s",
            )
        return _between(start, self._last)

    def _read(self) -> Any:
        assert self._origin.process.stdout
        line = self._origin.process.stdout.readline()
        if not line:
            self._origin.process.wait()
        for daemon in (self._origin, *self._others):
            daemon.check()
        return json.loads(line)


def _between(start: Any, end: Any) -> Counter[str]:
    seconds = end["at"] - start["at"]
    return Counter(
        {
            sender: round((n - start["bytes"].get(sender, 0)) / seconds)
            for sender, n in end["bytes"].items()
        }
    )
