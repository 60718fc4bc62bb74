"""Tells a child process that has hung from one that is only short of CPU.

A flood starves every process, and killing a starved one would make the flood worse. So silence
counts only while the child is asleep, or for as long as it really has a CPU.
"""

import os
import time
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from mpproxy.system.heartbeat import LONGEST_JOB_S, RESIGNED

#: The silence after which a process that serves traffic is replaced. Eight beats.
PATIENCE_S = 2.0
#: The same for one that waits for the disk, or works through a long list for an operator.
LONG_PATIENCE_S = 20.0

_STOPPED_S = 1.0  # A profiler stops a process for less than this.
_LONGEST_STEP_S = 0.3  # A longer gap between looks means that the supervisor was paused too.
_LEAST_WEIGHT = 0.1  # Silence counts this much at least, or a loop that mostly sleeps would pass.
_CPUCLOCK_SCHED = 2


class Observation(NamedTuple):
    """One look at a child."""

    at_s: float
    beat_s: float
    cpu_s: float
    is_stopped: bool  # By a signal, such as SIGSTOP.


class Pulse(Enum):
    ALIVE = "alive"
    SILENT = "silent"  # The daemon's health says so.
    HUNG = "hung"  # The child is replaced.


class Watchdog:
    """Judges one child, and each process that replaces it."""

    def __init__(self, patience_s: float) -> None:
        self._patience_s = patience_s
        self._last: Observation | None = None
        self._silent_s = 0.0
        self.cause = ""

    def restart(self) -> None:
        self._last = None
        self._silent_s = 0.0

    def judge(self, seen: Observation) -> Pulse:
        last = self._last or seen
        self._last = seen
        step_s = min(seen.at_s - last.at_s, _LONGEST_STEP_S)
        cpu_s = min(seen.cpu_s - last.cpu_s, step_s)
        if seen.is_stopped or seen.beat_s == RESIGNED:
            self.cause = "a signal has stopped it"
            self._silent_s += step_s
            return Pulse.HUNG if self._silent_s >= _STOPPED_S else Pulse.SILENT
        if seen.beat_s != last.beat_s or 0 < seen.beat_s - seen.at_s <= LONGEST_JOB_S:
            self._silent_s = 0.0
            return Pulse.ALIVE
        self.cause = "it computes without end" if cpu_s else "it waits without end"
        self._silent_s += max(cpu_s, _LEAST_WEIGHT * step_s) if cpu_s else step_s
        if self._silent_s < self._patience_s:
            return Pulse.SILENT if self._silent_s > self._patience_s / 2 else Pulse.ALIVE
        # The work may only be slow, as an operator's own policy can be, so allow more next time.
        self._patience_s = min(2 * self._patience_s, LONGEST_JOB_S)
        return Pulse.HUNG


def observe(pid: int, heartbeat: Sequence[float]) -> Observation:
    """Looks at a child. It avoids /proc, where the systemd units hide our processes from us."""
    try:
        is_stopped = bool(os.waitid(os.P_PID, pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT))
        cpu_s = time.clock_gettime(~pid << 3 | _CPUCLOCK_SCHED)  # As clock_getcpuclockid(3) does.
    except OSError:  # It has just ended.
        is_stopped = False
        cpu_s = 0.0
    return Observation(time.monotonic(), heartbeat[0], cpu_s, is_stopped)
