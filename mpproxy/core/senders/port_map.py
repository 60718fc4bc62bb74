"""Tells the datapath which sender each of the workers' upstream connections belongs to."""

import ctypes

from mpproxy.core.base.memory import UNPROTECTED, Memory, Process
from mpproxy.core.base.units import U32
from mpproxy.core.senders.table import SenderTable

LEASES = 2 << 16  # One entry for each IPv4 port, and then one for each IPv6 port.


class PortMap:
    """Maps an upstream socket's local port to a row. The worker that holds the port writes it."""

    def __init__(self, table: SenderTable, memory: Memory = UNPROTECTED) -> None:
        self._rows = table.rows
        self._entries = memory.array("leases", ctypes.c_uint64, LEASES, Process.WORKER)

    def lease(self, ip_version: int, port: int, index: int) -> None:
        """Charges the port's packets to row `index`, for as long as that row keeps its sender."""
        self._entries[(ip_version == 6) << 16 | port] = self._rows[index].generation << 32 | index

    def row_of(self, ip_version: int, port: int) -> int | None:
        """Returns the port's row, or None if it has no lease or the row has a new sender."""
        entry: int = self._entries[(ip_version == 6) << 16 | port]
        index = entry & U32
        if not entry or index >= len(self._rows):  # The engine must not trust what a worker wrote.
            return None
        return index if self._rows[index].generation == entry >> 32 else None
