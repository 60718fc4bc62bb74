"""The one allowance that a site's unproved sources share. Any of them may be forged.

It is a fair queue that holds no packets: fixed counters fill with what is let through, and the
tick drains them evenly. Lanes keep one kind of flood from shutting out another kind of packet, and
within a lane each source falls into a cell, so a few loud ones cannot shut out a newcomer.
"""

import math
from array import array
from enum import IntEnum

import numpy as np

from mpproxy.core.policies import max_min
from mpproxy.core.table import Floats
from mpproxy.core.units import MS, SECOND

CELLS = 1024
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


class Strangers:
    def __init__(self, floor: float) -> None:
        self.floor = floor  # Of the site's capacity.
        self.demand = 0.0  # Bytes a second.
        self._floor_rate = 1.0
        self._paid_until_ns = self._offered_bytes = 0
        self._cells = array("f", bytes(4 * CELLS * len(Lane)))
        self._grid = np.frombuffer(self._cells, np.float32).reshape(len(Lane), CELLS)
        self._lane_depth = self._taken = 0.0
        self._lane_room, self._cell_depths = [math.inf] * len(Lane), [math.inf] * len(Lane)

    def has_room(self, lane: int, cell: int, size_bytes: int) -> bool:
        self._offered_bytes += size_bytes
        return (
            self._lane_room[lane] > 0
            and self._cells[lane * CELLS + cell] + size_bytes <= self._cell_depths[lane]
        )

    def is_within_floor(self, lane: int, cell: int, size_bytes: int, now_ns: int) -> bool:
        """If so, it is charged. Half of the bucket is kept for the quiet, in a lane with room."""
        is_quiet = self._is_quiet(lane, cell, 1)
        if self._paid_until_ns - now_ns > (_FLOOR_NS if is_quiet else _FLOOR_NS // 2):
            return False
        cost_ns = int(size_bytes * SECOND / self._floor_rate)
        self._paid_until_ns = max(self._paid_until_ns, now_ns) + min(cost_ns, _FLOOR_NS)
        return True

    def charge(self, lane: int, cell: int, size_bytes: int) -> None:
        self._cells[lane * CELLS + cell] += size_bytes
        self._lane_room[lane] -= size_bytes

    def note_drop(self, lane: int, cell: int, size_bytes: int) -> None:
        """A flood must not seem quiet for being dropped, nor lose what it might yet be let send."""
        if self._is_quiet(lane, cell, 1.75):
            self.charge(lane, cell, size_bytes)

    def _is_quiet(self, lane: int, cell: int, leeway: float) -> bool:
        return (
            self._cells[lane * CELLS + cell] < leeway * _LEAST_CELL_BYTES / 2
            and self._lane_room[lane] > self._lane_depth / 4 / leeway
        )

    def measure(self, gap_ns: int) -> None:
        rate, self._offered_bytes = self._offered_bytes * SECOND / gap_ns, 0
        self.demand = rate + (self.demand - rate) * math.exp(-gap_ns / _DEMAND_MEMORY_NS)

    def allow(self, capacity: float, taken: float, is_limited: bool, gap_ns: int) -> None:
        """`taken` is what proved senders use of the capacity. Strangers may have the rest."""
        self._floor_rate = max(self.floor * capacity, 1)
        # A flood that leapt into each of their pauses would make the pauses longer.
        self._taken = max(taken, self._taken * math.exp(-gap_ns / _TAKEN_MEMORY_NS))
        if not is_limited:
            self._grid.fill(0)
            self._lane_room, self._cell_depths = [math.inf] * len(Lane), [math.inf] * len(Lane)
            return
        rate = max(capacity - self._taken, self._floor_rate)
        depth = self._lane_depth = max(rate * _LANE_NS / SECOND, _LEAST_LANE_BYTES)
        parts = _evenly(rate * gap_ns / SECOND, self._grid.sum(axis=1))
        for lane, (cells, part) in enumerate(zip(self._grid, parts, strict=True)):
            if len(used := np.flatnonzero(cells)):
                cells[used] = np.maximum(cells[used] - _evenly(part, cells[used]), 0)
            self._lane_room[lane] = depth - float(cells.sum())
            self._cell_depths[lane] = max(depth / 2 / max(len(used), 1), _LEAST_CELL_BYTES)


def _evenly(amount: float, wanted: Floats) -> Floats:
    return max_min(amount, wanted, np.ones_like(wanted))
