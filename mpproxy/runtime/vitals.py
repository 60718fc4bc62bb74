"""A daemon's health, from the faults that its processes report."""

import time
from typing import Any

import structlog

from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.base.memory import Memory, Process
from mpproxy.state.process_status import Fault, ProcessStatus

HEALTH_PATH = "/.well-known/mpproxy/health"

_SILENT_S = 2.0  # Twenty of the supervisor's polls.
_REMEMBERED_S = 60.0  # Most repairs take under a second, so no probe would see the fault itself.

_log = structlog.get_logger()


class Vitals:
    """Holds every process's status. The supervisor watches the others, and they all see it."""

    def __init__(self, memory: Memory, workers: int) -> None:
        self._memory = memory
        self._workers = {f"worker {number}" for number in range(workers)}
        self.supervisor = ProcessStatus(memory, Process.SUPERVISOR)
        self._had_hung = False
        self._statuses = [self.supervisor]

    def add(self, process: Process) -> ProcessStatus:
        """Allocates a further process's status. Call it before the first fork."""
        self._statuses.append(status := ProcessStatus(self._memory, process))
        return status

    def faults(self) -> list[Fault]:
        """Returns the faults that last, with the vital ones first."""
        lasting = (fault for fault in self._reported() if fault.ended_s is None)
        return sorted([*self._supervisor_faults(), *lasting], key=lambda fault: not fault.is_vital)

    def dead(self) -> list[str]:
        """Returns the names of the vital faults. The daemon is healthy if there is none."""
        names = [fault.name for fault in self.faults() if fault.is_vital]
        if self._workers.issubset(names):
            return [*(name for name in names if name not in self._workers), "workers"]
        return names

    def summary(self) -> dict[str, Any]:
        """Returns the body of `/healthz`."""
        now_s = time.monotonic()
        dead = self.dead()
        return {
            "healthy": not dead,
            "dead": dead,
            "faults": [_as_json(fault, now_s) for fault in self.faults()],
            "repaired": [
                _as_json(fault, fault.ended_s) | {"ended_s_ago": round(now_s - fault.ended_s, 1)}
                for fault in self._reported()
                if fault.ended_s and now_s - fault.ended_s < _REMEMBERED_S
            ],
        }

    def log_hung_supervisor(self) -> None:
        """Logs the one fault that no process can report about itself or its child."""
        has_hung = bool(self.supervisor.heartbeat[0] and self._supervisor_faults())
        if has_hung and not self._had_hung:
            _log.error("the supervisor has hung", fault="supervisor", remedy="restart the daemon")
        elif self._had_hung and not has_hung:
            _log.info("the supervisor runs again", fault="supervisor")
        self._had_hung = has_hung

    def _reported(self) -> list[Fault]:
        return [fault for status in self._statuses for fault in status.faults.read()]

    def _supervisor_faults(self) -> list[Fault]:
        beat_s = self.supervisor.heartbeat[0]
        if not beat_s:
            return [Fault("supervisor", "The daemon is starting.", "wait", True, time.monotonic())]
        if time.monotonic() - beat_s > _SILENT_S:
            text = "The supervisor has hung, so no process is watched, and new senders share a row."
            return [Fault("supervisor", text, "restart the daemon", True, beat_s)]
        return []


def health_lock_name(config: MboxConfig | ChmConfig) -> str:
    """Returns the name of the socket on which this configuration's daemon answers the doctor."""
    if isinstance(config, ChmConfig):
        return "health/chm"
    # Only one mbox can have a given listener, and only one can have tunnels.
    return f"health/{min(map(str, config.endpoints), default='mbox')}"


def _as_json(fault: Fault, until_s: float) -> dict[str, Any]:
    return {
        "name": fault.name,
        "text": fault.text,
        "remedy": fault.remedy,
        "vital": fault.is_vital,
        "lasted_s": round(until_s - fault.began_s, 1),
    }
