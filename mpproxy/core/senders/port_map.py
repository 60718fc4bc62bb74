"""How a sender's identity gets from an HTTP worker to the packet step."""

import ctypes

from mpproxy.core.base.memory import UNPROTECTED, Memory, Process
from mpproxy.core.base.units import U32
from mpproxy.core.senders.table import SenderTable

LEASES = 2 << 16  # Each port of IPv4, and then of IPv6.


class PortMap:
    """From an upstream socket's local port to a row. The worker that holds the port writes it."""

    def __init__(self, table: SenderTable, memory: Memory = UNPROTECTED) -> None:
        self._rows = table.rows
        self._entries = memory.array("leases", ctypes.c_uint64, LEASES, Process.WORKER)

    def lease(self, ip_version: int, port: int, index: int) -> None:
        self._entries[(ip_version == 6) << 16 | port] = self._rows[index].generation << 32 | index

    def row_of(self, ip_version: int, port: int) -> int | None:
        """None if the port was never leased, or the row has since gone to another sender."""
        entry: int = self._entries[(ip_version == 6) << 16 | port]
        index = entry & U32
        if not entry or index >= len(self._rows):  # The engine must not trust what a worker wrote.
            return None
        return index if self._rows[index].generation == entry >> 32 else None
