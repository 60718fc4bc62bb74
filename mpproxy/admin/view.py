"""A daemon as its admin process sees it: the settings in force, and the shared memory."""

import os
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpproxy.admin.blocklist_store import BlocklistStore
from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.core.requests.admission_state import AdmissionState
from mpproxy.core.senders.table import SenderTable
from mpproxy.core.senders.visitor_table import VisitorTables
from mpproxy.net.connection_limiter import ConnectionCounters
from mpproxy.proxy.counters import LastRefusals, RequestCounters
from mpproxy.runtime.config_watcher import SharedConfig
from mpproxy.state.engine_report import EngineReport, LinkReport
from mpproxy.state.peer_liveness import PeerLiveness
from mpproxy.state.pressure import Pressure
from mpproxy.state.sender_counters import PerSenderCounters
from mpproxy.state.shared_value import SharedValue
from mpproxy.state.temp_drops import TempDrops
from mpproxy.state.watchdog import Watchdog

if TYPE_CHECKING:  # Only a fleet needs the Redis library.
    from mpproxy.fleet.member import FleetMember

_SILENT_S = 3.0  # A process that has shown no sign of life for this long counts as stopped.


@dataclass(frozen=True)
class ObservedState:
    """What the other processes write, and the admin process reports."""

    config: SharedConfig
    table: SenderTable
    visitors: VisitorTables
    origins: list[AdmissionState]  # By site number.
    connections: ConnectionCounters
    long_lived: PerSenderCounters
    pressure: Pressure
    temp_drops: TempDrops | None
    request_counters: RequestCounters
    last_refusals: LastRefusals
    liveness: PeerLiveness
    engine_report: SharedValue[EngineReport]
    controller_watchdog: Watchdog
    worker_watchdog: Watchdog


@dataclass
class View:
    """Everything that the admin routes read. `member` is None unless the mbox is in a fleet."""

    config: MboxConfig | ChmConfig
    state: ObservedState
    blocklist: BlocklistStore
    member: "FleetMember | None" = None

    @property
    def sites(self) -> dict[int, Site]:
        """The sites by number. A CHM with no gate has none."""
        return self.config.front.numbered if self.config.front else {}

    @property
    def has_engine(self) -> bool:
        return isinstance(self.config, ChmConfig) or bool(self.config.links())

    @property
    def engine(self) -> EngineReport:
        return self.state.engine_report.read()

    @property
    def mboxes_down(self) -> list[str]:
        """The other mboxes of a multipath deployment that fail their health checks."""
        return list(self.state.liveness.down)

    def link_of(self, site: Site) -> LinkReport | None:
        return next((link for link in self.engine.links if site.host in link.sites), None)

    def dead(self) -> list[str]:
        """Returns the names of the vital processes that have stopped, as `/healthz` lists them."""
        front = self.config.front
        engine = self.engine
        dead = []
        if self.has_engine and not (
            time.monotonic() - engine.at_s < _SILENT_S and _runs(engine.pid)
        ):
            dead.append("engine")
        if front and self.state.controller_watchdog.silent_s > _SILENT_S:
            dead.append("governor")
        if front and front.endpoints and self.state.worker_watchdog.silent_s > _SILENT_S:
            dead.append("workers")
        return dead


def _runs(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True
