"""A daemon as its admin process sees it: the settings in force, and the shared memory."""

import os
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpproxy.admin.blocklist_store import BlocklistStore
from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.proxy.credentials import Common
from mpproxy.state.engine_report import EngineReport, LinkReport
from mpproxy.state.shared import Shared

if TYPE_CHECKING:
    from mpproxy.fleet.member import FleetMember

_SILENT_S = 3.0


@dataclass
class View:
    config: MboxConfig | ChmConfig
    shared: Shared
    common: Common | None
    blocklist: BlocklistStore
    member: "FleetMember | None" = None

    @property
    def sites(self) -> dict[int, Site]:
        return self.config.front.numbered if self.config.front else {}

    @property
    def has_engine(self) -> bool:
        return isinstance(self.config, ChmConfig) or bool(self.config.links())

    @property
    def engine(self) -> EngineReport:
        return self.shared.engine_report.read()

    @property
    def mboxes_down(self) -> list[str]:
        """Of multipath's."""
        return list(self.common.liveness.down) if self.common else []

    def link_of(self, site: Site) -> LinkReport | None:
        return next((link for link in self.engine.links if site.host in link.sites), None)

    def dead(self) -> list[str]:
        """The processes that it cannot do without, and that have stopped."""
        now, front, dead = time.monotonic(), self.config.front, []
        if self.has_engine and not (now - self.engine.at_s < _SILENT_S and _runs(self.engine.pid)):
            dead.append("engine")
        if front and now - self.shared.governor_at[0] > _SILENT_S:
            dead.append("governor")
        if front and front.endpoints and now - self.shared.worker_at[0] > _SILENT_S:
            dead.append("workers")
        return dead


def _runs(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True
