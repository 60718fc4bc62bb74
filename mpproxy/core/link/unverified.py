"""The one allowance that a site's unproved sources share. Any of them may be forged.

It is a fair queue that holds no packets: fixed counters fill with what is let through, and the
tick drains them evenly. Lanes keep one kind of flood from shutting out another kind of packet, and
within a lane each source falls into a cell, so a few loud ones cannot shut out a newcomer.
"""

import ctypes as c
import math
from enum import IntEnum

import numpy as np

from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.senders.table import Floats
from mpproxy.core.shares.policies import max_min

CELLS = 1024
_GRAINS = 256  # In a byte. A tick may drain less than a byte from a cell.
_NO_LIMIT = 1 << 56
_LANE_NS = 500 * MS
_LEAST_LANE_BYTES = 256 * 1024
_LEAST_CELL_BYTES = 4096  # About what a client sends to finish TLS and ask for a page.
_FLOOR_NS = 500 * MS
_DEMAND_MEMORY_NS = 200 * MS
_TAKEN_MEMORY_NS = 2 * SECOND


class Lane(IntEnum):
    OPENING = 0  # SYNs.
    OPEN = 1  # TCP flows that finished their handshake, and so are not forged.
    OTHER = 2


class Allowance(c.Structure):
    """With eBPF, the kernel has the same memory. Depths, rooms and cells are in grains."""

    _fields_ = (
        ("paid_until_ns", c.c_int64),  # The floor's token bucket.
        ("offered_bytes", c.c_int64),
        ("floor_rate", c.c_int64),
        ("lane_depth", c.c_int64),
        ("lane_room", c.c_int64 * len(Lane)),
        ("cell_depths", c.c_int64 * len(Lane)),
        ("cells", c.c_int64 * (len(Lane) * CELLS)),
    )


class Strangers:
    def __init__(self, floor: float, allowance: Allowance | None = None) -> None:
        self.floor = floor  # Of the site's capacity.
        self.demand = self._taken = 0.0  # Bytes a second.
        self._own = own = allowance or Allowance()
        self._cells, self._rooms, self._depths = own.cells, own.lane_room, own.cell_depths
        self._grid = np.frombuffer(self._cells, np.int64).reshape(len(Lane), CELLS)
        self._measured_bytes = own.offered_bytes
        if not own.floor_rate:
            self.allow(0, 0, False, 0)

    def has_room(self, lane: int, cell: int, size_bytes: int) -> bool:
        self._own.offered_bytes += size_bytes
        held = self._cells[lane * CELLS + cell] + size_bytes * _GRAINS
        return bool(self._rooms[lane] > 0 and held <= self._depths[lane])

    def is_within_floor(self, lane: int, cell: int, size_bytes: int, now_ns: int) -> bool:
        """If so, it is charged. Half of the bucket is kept for the quiet, in a lane with room."""
        own, depth_ns = self._own, _FLOOR_NS if self._is_quiet(lane, cell, 4) else _FLOOR_NS // 2
        if own.paid_until_ns - now_ns > depth_ns:
            return False
        cost_ns = min(size_bytes * SECOND // own.floor_rate, _FLOOR_NS)
        own.paid_until_ns = max(own.paid_until_ns, now_ns) + cost_ns
        return True

    def charge(self, lane: int, cell: int, size_bytes: int) -> None:
        self._cells[lane * CELLS + cell] += size_bytes * _GRAINS
        self._rooms[lane] -= size_bytes * _GRAINS

    def note_drop(self, lane: int, cell: int, size_bytes: int) -> None:
        """A flood must not seem quiet for being dropped, nor lose what it might yet be let send."""
        if self._is_quiet(lane, cell, 7):
            self.charge(lane, cell, size_bytes)

    def _is_quiet(self, lane: int, cell: int, quarters: int) -> bool:
        """With four quarters: under half of the least cell, in a lane that is a quarter empty."""
        return bool(
            self._cells[lane * CELLS + cell] * 8 < quarters * _LEAST_CELL_BYTES * _GRAINS
            and self._rooms[lane] * quarters > self._own.lane_depth
        )

    def measure(self, gap_ns: int) -> None:
        before, self._measured_bytes = self._measured_bytes, self._own.offered_bytes
        rate = (self._measured_bytes - before) * SECOND / gap_ns
        self.demand = rate + (self.demand - rate) * math.exp(-gap_ns / _DEMAND_MEMORY_NS)

    def allow(self, capacity: float, taken: float, is_limited: bool, gap_ns: int) -> None:
        """`taken` is what proved senders use of the capacity. Strangers may have the rest."""
        self._own.floor_rate = max(int(self.floor * capacity), 1)
        # A flood that leapt into each of their pauses would make the pauses longer.
        self._taken = max(taken, self._taken * math.exp(-gap_ns / _TAKEN_MEMORY_NS))
        if not is_limited:
            self._grid.fill(0)
            self._rooms[:] = self._depths[:] = [_NO_LIMIT] * len(Lane)
            return
        rate = max(capacity - self._taken, self._own.floor_rate) * _GRAINS
        depth = self._own.lane_depth = int(
            max(rate * _LANE_NS / SECOND, _LEAST_LANE_BYTES * _GRAINS)
        )
        held = self._grid.astype(np.float32)  # A copy, since the kernel may be adding to it.
        parts = _evenly(rate * gap_ns / SECOND, held.sum(axis=1))
        for lane, (cells, part) in enumerate(zip(self._grid, parts, strict=True)):
            if len(used := np.flatnonzero(held[lane])):
                drained = _evenly(part, held[lane, used]).astype(np.int64)
                cells[used] = np.maximum(cells[used] - drained, 0)
            self._rooms[lane] = depth - int(cells.sum())
            self._depths[lane] = max(depth // 2 // max(len(used), 1), _LEAST_CELL_BYTES * _GRAINS)


def _evenly(amount: float, wanted: Floats) -> Floats:
    return max_min(amount, wanted, np.ones_like(wanted))
