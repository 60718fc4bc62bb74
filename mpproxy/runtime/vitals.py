"""Tells whether a daemon's vital processes are running, for its health checks."""

import os
import time
from dataclasses import dataclass

from mpproxy.config.schema.chm import ChmConfig
from mpproxy.runtime.config_watcher import SharedConfig
from mpproxy.state.engine_report import EngineReport
from mpproxy.state.shared_value import SharedValue
from mpproxy.state.watchdog import Watchdog

HEALTH_PATH = "/.well-known/mpproxy/health"

_SILENT_S = 3.0  # A process that has shown no sign of life for this long counts as stopped.


@dataclass(frozen=True)
class Vitals:
    """Reads the signs of life that the processes leave in shared memory."""

    config: SharedConfig
    engine_report: SharedValue[EngineReport]
    controller_watchdog: Watchdog
    worker_watchdog: Watchdog

    def dead(self) -> list[str]:
        """Returns the names of the vital processes that have stopped, as `/healthz` lists them."""
        config = self.config.known
        front = config.front
        engine = self.engine_report.read()
        dead = []
        has_engine = isinstance(config, ChmConfig) or any(site.tunnel for site in config.sites)
        if has_engine and not (time.monotonic() - engine.at_s < _SILENT_S and _runs(engine.pid)):
            dead.append("engine")
        if front and self.controller_watchdog.silent_s > _SILENT_S:
            dead.append("governor")
        if front and front.endpoints and self.worker_watchdog.silent_s > _SILENT_S:
            dead.append("workers")
        return dead


def _runs(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:  # A worker may send no signals.
        return True
    return True
