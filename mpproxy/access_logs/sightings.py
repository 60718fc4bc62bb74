"""Keeps on disk when each visitor was served, until all the logs have been read.

No line can be judged alone: a later file may show that the site was overloaded at the time, or that
a visitor of long ago came back. So sightings are partitioned by key into temporary files, as in a
database's hash aggregation, and each file is then reduced to one row for each visitor.
"""

import struct
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpproxy.access_logs.overloads import Overloads

Rows = NDArray[Any]

_SIGHTING = np.dtype([("key", "<u8"), ("at_s", "<u4"), ("site", "<u2"), ("lines", "<u2")])
_VISITOR = np.dtype([("key", "<u8"), ("since_s", "<u4"), ("seen_s", "<u4"), ("site", "<u2")])
_pack = struct.Struct("<QIHH").pack
_BATCH_BYTES = 0xFFFF * _SIGHTING.itemsize  # So that a count of lines fits its 16 bits.
# A partition's visitors must fit in memory: 1.4 MB for ten million in all.
_PARTITION_BITS = 7


class Sightings(ExitStack):
    """The files have no names, so they vanish however the process ends."""

    def __init__(self, folder: Path | None) -> None:
        super().__init__()
        self._batch = bytearray()
        self._files = [
            self.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
            for _ in range(1 << _PARTITION_BITS)
        ]
        #: How many sightings `visitors` has left out.
        self.not_calm = 0

    def add(self, key: int, at_s: int, site: int) -> None:
        self._batch += _pack(key, at_s, site, 1)
        if len(self._batch) >= _BATCH_BYTES:
            self._flush()

    def visitors(self, overloads: Overloads) -> Iterator[Rows]:
        """Yields every visitor once, with the first and last time it was served in the calm."""
        self._flush()
        for file in self._files:
            file.seek(0)
            visitors = np.empty(0, _VISITOR)
            while data := file.read(_BATCH_BYTES):
                calm = self._in_the_calm(np.frombuffer(data, _SIGHTING), overloads)
                visitors = _merged(visitors, calm)
            yield visitors

    def _flush(self) -> None:
        rows = np.frombuffer(bytes(self._batch), _SIGHTING)
        self._batch.clear()
        rows = rows[np.lexsort((rows["at_s"], rows["key"]))]
        firsts = np.flatnonzero(_changes(rows["key"]) | _changes(rows["at_s"]))
        lines = np.diff(firsts, append=len(rows))
        rows = rows[firsts]
        rows["lines"] = lines
        partitions = rows["key"] >> 64 - _PARTITION_BITS
        parts = np.split(rows, np.searchsorted(partitions, np.arange(1, len(self._files))))
        for file, part in zip(self._files, parts, strict=True):
            file.write(part.tobytes())

    def _in_the_calm(self, rows: Rows, overloads: Overloads) -> Rows:
        is_calm = np.ones(len(rows), bool)
        for site in np.unique(rows["site"]):
            is_here = rows["site"] == site
            is_calm[is_here] = overloads.were_calm(int(site), rows["at_s"][is_here])
        self.not_calm += int(rows["lines"][~is_calm].sum())
        return rows[is_calm]


def _merged(visitors: Rows, sightings: Rows) -> Rows:
    new = np.empty(len(sightings), _VISITOR)
    new["key"] = sightings["key"]
    new["site"] = sightings["site"]
    new["since_s"] = new["seen_s"] = sightings["at_s"]
    rows = np.concatenate((visitors, new))
    rows = rows[np.argsort(rows["key"])]
    firsts = np.flatnonzero(_changes(rows["key"]))
    merged: Rows = rows[firsts]
    merged["since_s"] = np.minimum.reduceat(rows["since_s"], firsts)
    merged["seen_s"] = np.maximum.reduceat(rows["seen_s"], firsts)
    return merged


def _changes(values: Rows) -> NDArray[np.bool_]:
    """Returns, for each value, whether it differs from the one before."""
    differs = np.ones(len(values), bool)
    differs[1:] = values[1:] != values[:-1]
    return differs
