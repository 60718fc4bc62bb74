"""The memory that an mbox's processes have in common. It is made before they are forked."""

import ctypes
from typing import Any

from mpproxy.core.base.memory import Memory, Process, shared_array
from mpproxy.core.fleet.bottleneck_group import BottleneckReport, PeerReports
from mpproxy.core.requests.admission_state import AdmissionState
from mpproxy.core.requests.usage import InitialShares
from mpproxy.core.senders.blocklist import Blocklist
from mpproxy.core.senders.port_map import PortMap
from mpproxy.core.senders.table import SenderTable
from mpproxy.state.engine_report import EngineReport
from mpproxy.state.pressure import Pressure
from mpproxy.state.sender_counters import PerSenderCounters
from mpproxy.state.shared_value import SharedValue
from mpproxy.state.temp_drops import TempDrops

_MB = 1 << 20


class Inherited(Memory):
    def array(self, name: str, item: Any, count: int, writers: Process) -> Any:
        return shared_array(item, count)


class Shared:
    def __init__(
        self, max_senders: int, sites: int, workers: int, salt: bytes, kernel: Memory | None = None
    ) -> None:
        """`sites` counts those that a reload may add."""
        self.table = SenderTable(max_senders, sites, salt, kernel or Inherited())
        self.ports = PortMap(self.table, kernel or Inherited())
        self.temp_drops = TempDrops(kernel, self.table.keyed_hash) if kernel else None
        self.pressure = Pressure(sites)
        self.connections = PerSenderCounters(workers)
        self.streams = PerSenderCounters(workers)
        self.boards = [AdmissionState(workers) for _ in range(sites)]
        self.initial_shares = [InitialShares() for _ in range(sites)]
        #: The configuration, once it has been reloaded.
        self.settings: SharedValue[Any] = SharedValue(None, 1024 * _MB)
        self.reload_failed = shared_array(ctypes.c_bool, 1)
        #: When the governor last ran, and any worker, by the monotonic clock.
        self.governor_at, self.worker_at = (shared_array(ctypes.c_double, 1) for _ in range(2))
        self.blocks = SharedValue(Blocklist(), 64 * _MB)
        self.engine_report = SharedValue(EngineReport(float("-inf")), 16 * _MB)
        #: For the fleet: what the engine and the governor have to say, and what the others say.
        self.link_notes: SharedValue[list[BottleneckReport]] = SharedValue([], 64 * _MB)
        self.origin_notes: SharedValue[list[BottleneckReport]] = SharedValue([], 64 * _MB)
        self.heard = SharedValue(PeerReports(float("-inf"), "", {}), 256 * _MB)
