"""The network path from one mbox to each address, from a BGP table dump or from traceroutes."""

from array import array
from collections.abc import Iterable, Iterator
from itertools import chain, groupby, repeat
from operator import itemgetter
from pathlib import Path
from typing import IO, Any

from mpproxy.core.base.addresses import Address
from mpproxy.core.wire.ip import IPV4_MAPPED
from mpproxy.routing.files import BadTable, lines_of, reading, the_only
from mpproxy.routing.mrt import Route, read_routes
from mpproxy.routing.ranges import RangeTable
from mpproxy.routing.tables import AsTable
from mpproxy.routing.traceroute import Hop, read_traces

#: The ASes or routers on a path, any of which could eavesdrop. Empty if the path is not known.
Hops = tuple[Hop, ...]

# A trace stands for its target's whole /24 or /48, the longest prefixes that the Internet routes.
# The lengths are out of 128 bits.
_TRACED_BITS = {4: 96 + 24, 6: 48}


class RoutedPaths:
    """The best AS path to each prefix of a BGP table.

    The distinct paths are packed end to end in one array, since a full table has a hundred thousand
    of them.
    """

    def __init__(self, routes: Iterable[Route]) -> None:
        firsts, lengths, offsets = bytearray(), bytearray(), array("I")
        self._asns = array("I", [0])  # Each path's length, and then its ASes.
        known: dict[tuple[int, ...], int] = {(): 0}
        for (first, length), candidates in groupby(routes, lambda route: route[:2]):
            if (path := min(candidates)[3]) not in known:
                known[path] = len(self._asns)
                self._asns.extend((len(path), *path))
            firsts += first
            lengths.append(length)
            offsets.append(known[path])
        self._table = RangeTable(firsts, firsts[:], lengths, offsets)

    def to(self, address: Address, as_table: AsTable | None) -> Hops:
        """Returns the AS path to the address.

        `as_table` is unused, and matches `TracedPaths.to`.
        """
        start = self._table(address) + 1
        return tuple(self._asns[start : start + self._asns[start - 1]])


class TracedPaths:
    """The routers that traceroute found on the way to each of its targets."""

    def __init__(self, traces: Iterable[tuple[Address, list[Hop]]]) -> None:
        self._exact = {address: tuple(dict.fromkeys(hops)) for address, hops in traces}
        self._near = {_network(address): hops for address, hops in self._exact.items()}
        self._by_asn: dict[tuple[int, int], Hops] | None = None

    def to(self, address: Address, as_table: AsTable | None) -> Hops:
        """Returns the hops of the trace to this address, or else to its /24 or /48.

        With an AS table, a trace to the same AS is the last resort. The routers' ASes are then
        added to the hops, so that the result can be compared with an AS path.
        """
        hops = self._exact.get(address) or self._near.get(_network(address), ())
        if not as_table:
            return hops
        if self._by_asn is None:
            self._by_asn = {(as_table(a), a.version): hops for a, hops in self._exact.items()}
        if not hops and (asn := as_table(address)):
            hops = self._by_asn.get((asn, address.version), ())
        asns = filter(None, (as_table(hop) for hop in hops if not isinstance(hop, int)))
        return tuple(dict.fromkeys((*hops, *asns)))


Paths = RoutedPaths | TracedPaths


def open_paths(path: Path) -> Paths:
    """Reads traceroute's text or an MRT table dump, whichever the file holds. Raises `BadTable`."""
    with reading(path, _read_file) as found:
        runs = groupby(found, itemgetter(0))
        paths: Paths = the_only(kind(map(itemgetter(1), entries)) for kind, entries in runs)
    return paths


def _read_file(file: IO[bytes]) -> Iterator[tuple[type[Paths], Any]]:
    """Yields each trace or route, with the class that takes it."""
    entries: Iterator[Any]
    kind: type[Paths]
    if lines := lines_of(file):
        kind, entries, lack = TracedPaths, read_traces(lines), "trace in which a router answered"
    else:
        kind, entries = RoutedPaths, read_routes(file)
        lack = "routes; give a dump of the table, not of updates"
    if not (first := next(entries, None)):
        raise BadTable(f"it has no {lack}")
    yield from zip(repeat(kind), chain([first], entries))


def _network(address: Address) -> int:
    packed = IPV4_MAPPED + address.packed if address.version == 4 else address.packed
    host_bits = 128 - _TRACED_BITS[address.version]
    return int.from_bytes(packed) >> host_bits << host_bits
