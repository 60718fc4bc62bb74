"""The shared memory that an engine uses."""

from dataclasses import dataclass

from mpproxy.core.senders.blocklist import Blocklist
from mpproxy.core.senders.port_map import PortMap
from mpproxy.core.senders.table import SenderTable
from mpproxy.state.engine_report import EngineReport
from mpproxy.state.fleet_reports import FleetReports
from mpproxy.state.pressure import Pressure
from mpproxy.state.shared_value import SharedValue


@dataclass(frozen=True)
class EngineState:
    """The CHM's engine needs only `table`, which its gate fills, and `report`."""

    table: SenderTable
    report: SharedValue[EngineReport]
    ports: PortMap
    blocklist: SharedValue[Blocklist]
    pressure: Pressure
    fleet: FleetReports
