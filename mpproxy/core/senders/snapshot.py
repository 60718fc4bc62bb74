"""A column-wise copy of the rows that one pass of the control loop works on.

A row fills two cache lines, so each pass over one field of a large table would read all of its
memory. Here the table is read once, and written once, in blocks that stay in the cache.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mpproxy.core.senders.table import Indices, Rows

_BLOCK_ROWS = 2048


class Snapshot:
    """Selected rows of the sender table, as one array for each field. `store` writes them back."""

    def __init__(self, rows: Rows, choose: Callable[[Rows], Rows], names: Sequence[str]) -> None:
        """Copies the fields in `names` from the rows for which `choose` returns true.

        `choose` is given one block of rows at a time. Other fields can be read too, but each then
        costs a separate pass over the table.
        """
        self._rows = rows
        self._blocks = list[tuple[Rows, Indices | slice, slice]]()
        self._columns = {name: np.empty(len(rows), rows.dtype[name]) for name in names}
        indices = np.empty(len(rows), np.intp)
        count = 0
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
        #: The index in the table of each selected row.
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
        """Returns fresh copies of the whole rows at these positions in the snapshot."""
        return self._rows.take(self.indices[places])

    def store(self, names: Sequence[str]) -> None:
        """Writes these columns back to the table."""
        for block, which, place in self._blocks:
            for name in names:
                block[name][which] = self._columns[name][place]


def among(column: Rows, places: Indices) -> Rows:
    """Returns `column[places]` for sorted, distinct places. If that is all of it, as a view."""
    return column[:] if len(places) == len(column) else column[places]
