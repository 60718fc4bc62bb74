"""The memory that an mbox's processes have in common. It is made before they are forked."""

import ctypes
from typing import Any

from mpproxy.core.base.memory import Memory, shared_array
from mpproxy.core.fleet.bottleneck_group import Heard, Note
from mpproxy.core.requests.admission_state import Board
from mpproxy.core.requests.usage import FirstShares
from mpproxy.core.senders.blocklist import Blocks
from mpproxy.core.senders.port_map import PortMap
from mpproxy.core.senders.table import SenderTable
from mpproxy.state.engine_report import EngineReport
from mpproxy.state.pressure import Pressure
from mpproxy.state.sender_counters import Census
from mpproxy.state.shared_value import Bulletin
from mpproxy.state.temp_drops import Shuns

_MB = 1 << 20


class Shared:
    def __init__(
        self, max_senders: int, sites: int, workers: int, salt: bytes, kernel: Memory | None = None
    ) -> None:
        """`sites` counts those that a reload may add."""
        self.table = SenderTable(max_senders, sites, salt, kernel)
        self.ports = PortMap(self.table, kernel)
        self.shuns = Shuns(kernel, self.table.scatter) if kernel else None
        self.pressure = Pressure(sites)
        self.connections = Census(workers)
        self.streams = Census(workers)
        self.boards = [Board(workers) for _ in range(sites)]
        self.first_shares = [FirstShares() for _ in range(sites)]
        #: The configuration, once it has been reloaded.
        self.settings: Bulletin[Any] = Bulletin(None, 1024 * _MB)
        self.reload_failed = shared_array(ctypes.c_bool, 1)
        #: When the governor last ran, and any worker, by the monotonic clock.
        self.governor_at, self.worker_at = (shared_array(ctypes.c_double, 1) for _ in range(2))
        self.blocks = Bulletin(Blocks(), 64 * _MB)
        self.engine_report = Bulletin(EngineReport(float("-inf")), 16 * _MB)
        #: For the fleet: what the engine and the governor have to say, and what the others say.
        self.link_notes: Bulletin[list[Note]] = Bulletin([], 64 * _MB)
        self.origin_notes: Bulletin[list[Note]] = Bulletin([], 64 * _MB)
        self.heard = Bulletin(Heard(float("-inf"), "", {}), 256 * _MB)
