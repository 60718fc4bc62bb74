"""Reads what the fault run's probes have seen. Nothing here trusts mpproxy's own counters."""

import json
import time
from dataclasses import dataclass
from typing import Any

from mpproxy.lab.experiments.faults.deployment import ABSENT_PEER, FullDeployment
from mpproxy.lab.testbed.namespaces import BackgroundProcess, Namespace

SLOW_S = 1.0  # A page takes 40 ms at the origin.


@dataclass
class PageRequest:
    began_s: float
    ended_s: float | None = None
    status: int = 0

    def is_troubled(self, now_s: float) -> bool:
        is_lost = self.ended_s is not None and self.status != 200
        return is_lost or (self.ended_s or now_s) - self.began_s > SLOW_S


class Observer:
    """Starts the visitors and the probes, and keeps what they have seen since `forget`."""

    def __init__(self, deployment: FullDeployment) -> None:
        self._bed = bed = deployment.bed
        self._offsets: dict[str, int] = {}
        self._probes = {
            "visitors": self._start(bed.clients, "visitors"),
            "bypass": self._start(deployment.side, "bypass"),
            "mbox": self._start(bed.mbox, "health"),
            "chm": self._start(bed.victim, "health"),
        }
        self.forget()

    def start_flood(self) -> None:
        self._probes["bots"] = self._start(self._bed.clients, "bots")

    def forget(self) -> None:
        for name in self._probes:
            self._new_lines(name)
        self.requests: dict[str, PageRequest] = {}
        self.bypassed_s: list[float] = []
        self.bot_requests = 0
        #: For each daemon: when `/healthz` was asked, and its answer if there was one.
        self.health: dict[str, list[tuple[float, Any]]] = {"mbox": [], "chm": []}

    def update(self) -> None:
        for name in self._probes:
            for line in self._new_lines(name):
                if "health" in line:
                    self.health[name].append((line["at_s"], line["health"]))
                elif "reached" in line:
                    self.bypassed_s.append(line["at_s"])
                elif "sent" in line:
                    self.bot_requests += line["sent"]
                elif "began" in line:
                    self.requests[line["began"]] = PageRequest(line["at_s"])
                elif request := self.requests.get(line.get("ended")):
                    request.ended_s = line["at_s"]
                    request.status = line["status"]

    def last_trouble_s(self) -> float:
        """Returns when a troubled request last began, a bypass worked, or a fault showed."""
        now_s = time.monotonic()
        times_s = [each.began_s for each in self.requests.values() if each.is_troubled(now_s)]
        for answers in self.health.values():
            times_s += [at_s for at_s, health in answers if not _is_faultless(health)]
        return max([*times_s, *self.bypassed_s], default=0.0)

    def is_waiting(self) -> bool:
        """Whether a slow request has yet to end."""
        now_s = time.monotonic()
        return any(not each.ended_s and each.is_troubled(now_s) for each in self.requests.values())

    def _start(self, place: Namespace, probe: str) -> BackgroundProcess:
        return self._bed.daemon(place, "fault_probes", probe).wait_for("ready")

    def _new_lines(self, name: str) -> list[Any]:
        self._probes[name].check()
        text = self._probes[name].log_from(self._offsets.get(name, 0)).rpartition("\n")[0]
        self._offsets[name] = self._offsets.get(name, 0) + len(text) + bool(text)
        return [json.loads(line) for line in text.splitlines()]


def _is_faultless(health: Any) -> bool:
    return bool(health) and all(fault["name"] == ABSENT_PEER for fault in health["faults"])
