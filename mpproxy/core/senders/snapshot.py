"""The rows that a control tick is about, as columns.

A row fills two cache lines, so each pass over one field of a large table would read all of its
memory. Here the table is read once, and written once, in blocks that stay in the cache.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mpproxy.core.senders.table import Indices, Rows

_BLOCK_ROWS = 2048


class Snapshot:
    def __init__(self, rows: Rows, choose: Callable[[Rows], Rows], names: Sequence[str]) -> None:
        """`choose` flags the wanted rows of a block. Columns that are not named cost more."""
        self._rows, self._blocks = rows, list[tuple[Rows, Indices | slice, slice]]()
        self._columns = {name: np.empty(len(rows), rows.dtype[name]) for name in names}
        indices, count = np.empty(len(rows), np.intp), 0
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = rows[start : start + _BLOCK_ROWS]
            if not len(chosen := choose(block).nonzero()[0]):
                continue
            which = slice(None) if len(chosen) == len(block) else chosen
            place = slice(count, count := count + len(chosen))
            np.add(chosen, start, out=indices[place])
            for name, column in self._columns.items():
                column[place] = block[name][which]
            self._blocks.append((block, which, place))
        self._columns = {name: column[:count] for name, column in self._columns.items()}
        #: Each one's place in the table.
        self.indices = indices[:count]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, name: str) -> Rows:
        if name not in self._columns:
            self._columns[name] = self._rows[name][self.indices]
        return self._columns[name]

    def __setitem__(self, name: str, values: Rows) -> None:
        self._columns[name] = values.astype(self._rows.dtype[name], copy=False)

    def whole(self, places: Indices) -> Rows:
        """Copies of some of the rows, as they are now."""
        return self._rows.take(self.indices[places])

    def store(self, names: Sequence[str]) -> None:
        for block, which, place in self._blocks:
            for name in names:
                block[name][which] = self._columns[name][place]


def among(column: Rows, places: Indices) -> Rows:
    """`column[places]`, for places that are in order. If they are all, it is a view."""
    return column[:] if len(places) == len(column) else column[places]
