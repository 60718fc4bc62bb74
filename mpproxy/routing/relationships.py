"""Reads CAIDA's AS relationships: `provider|customer|-1` and `peer|peer|0`."""

import re
from array import array
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpproxy.routing.files import BadTable, lines_of, reading, the_only

_LINE = re.compile(
    r"\s*(\d{1,10})\s*\|\s*(\d{1,10})\s*\|\s*(-1|0)\s*(?:\|.*)?", re.ASCII | re.DOTALL
)
_FORM = 'write it like "64500|64501|-1" for a provider and its customer, or end it in 0 for peers'

Numbers = NDArray[np.int32]


class Neighbours:
    """An adjacency list for all ASes, stored in one array (compressed sparse rows)."""

    def __init__(self, count: int, owners: Numbers, others: Numbers) -> None:
        self._others = others[np.argsort(owners, kind="stable")]
        self.counts = np.bincount(owners, minlength=count)
        self._starts = np.cumsum(self.counts) - self.counts

    def of(self, owners: NDArray[np.intp]) -> Numbers:
        """Returns the neighbours of all these ASes, joined into one array."""
        counts = self.counts[owners := owners[self.counts[owners] > 0]]
        offsets = np.repeat(self._starts[owners] - np.cumsum(counts) + counts, counts)
        found: Numbers = self._others[offsets + np.arange(len(offsets))]
        return found


class Topology(NamedTuple):
    """The graph of ASes, by type of relationship."""

    asns: NDArray[np.uint32]  # Sorted. Everywhere else, an AS is its index in this array.
    providers: Neighbours
    customers: Neighbours
    peers: Neighbours


def read_topology(path: Path) -> Topology:
    """Reads an as-rel file, which may be compressed. Raises `BadTable`."""
    with reading(path, _read_file) as found:
        ends, is_peering = the_only(found)
    asns, places = np.unique(np.frombuffer(ends, np.uint32), return_inverse=True)
    pairs = places.astype(np.int32).reshape(-1, 2)
    peering = np.frombuffer(is_peering, np.bool_)
    (above, below) = pairs[~peering].T
    peers = pairs[peering]
    count = len(asns)
    both_ways = Neighbours(count, peers.ravel(), peers[:, ::-1].ravel())
    return Topology(
        asns, Neighbours(count, below, above), Neighbours(count, above, below), both_ways
    )


def _read_file(file: IO[bytes]) -> Iterator[tuple["array[int]", bytearray]]:
    if not (lines := lines_of(file)):
        raise BadTable("it is not text; give an as-rel file, plain or compressed")
    yield _links(lines)


def _links(lines: Iterable[str]) -> tuple["array[int]", bytearray]:
    """Returns the two AS numbers of each link in one flat array, and whether each is a peering."""
    ends = array("I")
    is_peering = bytearray()
    is_cut = False
    number = 0
    for line in lines:
        # `lines_of` splits a long line, such as the comment that lists the exchanges.
        was_cut, is_cut = is_cut, not line.endswith("\n")
        number += not was_cut
        if was_cut or not (line := line.partition("#")[0]).strip(" \t\n\x1a"):
            continue
        if not (match := _LINE.fullmatch(line)) or max(int(match[1]), int(match[2])) >= 1 << 32:
            raise BadTable(f"line {number}: cannot read {line.strip()[:60]!r}; {_FORM}")
        ends.extend((int(match[1]), int(match[2])))
        is_peering.append(match[3] == "0")
    if not ends:
        raise BadTable(f"it has no links; {_FORM}")
    return ends, is_peering
