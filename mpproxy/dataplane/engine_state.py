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
    """An mbox's engine uses every field. A CHM's uses only `table` and `report`.

    At a CHM, the table holds the senders that the victim's gate has verified.
    """

    table: SenderTable
    report: SharedValue[EngineReport]
    ports: PortMap
    blocklist: SharedValue[Blocklist]
    pressure: Pressure
    fleet: FleetReports
