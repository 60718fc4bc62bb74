"""How a sender's identity gets from an HTTP worker to the packet step."""

import ctypes

from mpproxy.core.table import SenderTable, shared_array
from mpproxy.core.units import U32


class PortMap:
    """From an upstream socket's local port to a row. The worker that holds the port writes it."""

    def __init__(self, table: SenderTable) -> None:
        self._rows = table.rows
        self._entries = {version: shared_array(ctypes.c_uint64, 65536) for version in (4, 6)}

    def lease(self, ip_version: int, port: int, index: int) -> None:
        self._entries[ip_version][port] = self._rows[index].generation << 32 | index

    def row_of(self, ip_version: int, port: int) -> int | None:
        """None if the port was never leased, or the row has since gone to another sender."""
        entry: int = self._entries[ip_version][port]
        index = entry & U32
        return index if entry and self._rows[index].generation == entry >> 32 else None
