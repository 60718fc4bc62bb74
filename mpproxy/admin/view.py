"""A daemon as its admin process sees it: the settings in force, and the shared memory."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpproxy.admin.blocklist_store import BlocklistStore
from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.numbering import health_name
from mpproxy.config.schema.site import Site
from mpproxy.core.requests.admission_state import AdmissionState
from mpproxy.core.senders.table import SenderTable
from mpproxy.core.senders.visitor_table import VisitorTables
from mpproxy.net.connection_limiter import ConnectionCounters
from mpproxy.proxy.counters import LastRefusals, RequestCounters
from mpproxy.runtime.config_watcher import SharedConfig
from mpproxy.runtime.pools import OriginPool, policed_pools
from mpproxy.runtime.vitals import Vitals
from mpproxy.state.engine_report import EngineReport, LinkReport
from mpproxy.state.origin_states import OriginStates
from mpproxy.state.peer_liveness import PeerLiveness
from mpproxy.state.pressure import Pressure
from mpproxy.state.sender_counters import PerSenderCounters
from mpproxy.state.shared_value import SharedValue
from mpproxy.state.temp_drops import TempDrops

if TYPE_CHECKING:  # Only a fleet needs the Redis library.
    from mpproxy.fleet.member import FleetMember


@dataclass(frozen=True)
class ObservedState:
    """What the other processes write, and the admin process reports."""

    config: SharedConfig
    table: SenderTable
    visitors: VisitorTables
    origins: list[AdmissionState]  # By pool number.
    origin_states: OriginStates
    connections: ConnectionCounters
    long_lived: PerSenderCounters
    pressure: Pressure
    temp_drops: TempDrops | None
    request_counters: RequestCounters
    last_refusals: LastRefusals
    liveness: PeerLiveness
    engine_report: SharedValue[EngineReport]
    vitals: Vitals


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
    def engine(self) -> EngineReport:
        return self.state.engine_report.read()

    @property
    def mboxes_down(self) -> list[str]:
        """The other mboxes of a multipath deployment that fail their health checks."""
        return list(self.state.liveness.down)

    def link_of(self, site: Site) -> LinkReport | None:
        return next((link for link in self.engine.links if site.host in link.sites), None)

    def origin_of(self, site: Site) -> AdmissionState:
        """Returns the state of the pool that has the site's own origins."""
        assert self.config.front
        return self.state.origins[self.config.front.numbering.pool_of(site, site)]

    @property
    def pools(self) -> dict[str, OriginPool]:
        return policed_pools(self.config.front) if self.config.front else {}

    def health_of(self, site: Site) -> dict[str, bool]:
        """Returns whether each of the site's origins is up, for all the routes that use it."""
        assert self.config.front
        numbers = self.config.front.numbering.origins
        up: dict[str, bool] = {}
        for place, destination in enumerate(site.destinations):
            for origin in map(str, site.upstreams_of(destination)):
                health = self.state.origin_states.health[numbers[health_name(site, place, origin)]]
                up[origin] = up.get(origin, True) and health.is_up(
                    bool(destination.health_check.path)
                )
        return up

    def dead(self) -> list[str]:
        return self.state.vitals.dead()
