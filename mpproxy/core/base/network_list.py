"""A list of networks that is packed, with its index, into one buffer that processes can share."""

import hashlib
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network, IPv6Network
from typing import Self

from mpproxy.core.base.addresses import Address, Network

# A record is the IP version, the first address as 16 bytes, and the prefix length. So records sort
# by address, and a network comes before those inside it.
_RECORD_BYTES = 18
_INDEX_BYTES = 4
_MOST_SHOWN = 100


class NetworkList:
    """Networks in the order in which they were written. A lookup is one binary search.

    It holds no object for each network, so a process that is given `packed` has nothing to build.
    That has three arrays: where each written entry's record is, each record's parent, and the
    sorted records. A record's parent is the smallest other network that holds it, or -1.
    """

    __slots__ = ("_parents", "_places", "_records", "packed")

    def __init__(self, networks: Iterable[Network] = ()) -> None:
        written = [_record(net.network_address, net.prefixlen) for net in networks]
        records = sorted(written)
        places = {record: place for place, record in enumerate(records)}
        arrays = array("i", map(places.__getitem__, written)), _parents_of(records)
        self._use(b"".join((*arrays, *records)))

    @classmethod
    def from_packed(cls, packed: bytes | memoryview) -> Self:
        """Uses another list's `packed` in place, with no copy."""
        networks = cls.__new__(cls)
        networks._use(packed)
        return networks

    def _use(self, packed: bytes | memoryview) -> None:
        self.packed = view = memoryview(packed)
        array_bytes = len(view) // (2 * _INDEX_BYTES + _RECORD_BYTES) * _INDEX_BYTES
        self._places = view[:array_bytes].cast("i")
        self._parents = view[array_bytes : 2 * array_bytes].cast("i")
        self._records = view[2 * array_bytes :]

    def longest_prefix(self, address: Address) -> int:
        """Returns the prefix length of the smallest network that holds the address, or -1."""
        record = next(self._records_around(address), None)
        return record[-1] if record else -1

    def around(self, address: Address) -> list[Network]:
        """Returns the networks that hold the address, with the smallest first."""
        return list(map(_network, self._records_around(address)))

    def __contains__(self, address: Address) -> bool:
        return bool(self._places) and self.longest_prefix(address) >= 0

    def _records_around(self, address: Address) -> Iterator[bytes]:
        wanted = _record(address, address.max_prefixlen)
        place = bisect_right(range(len(self._places)), wanted, key=self._record_at) - 1
        while place >= 0:
            if _holds(record := self._record_at(place), wanted):
                yield record
            place = self._parents[place]

    def _record_at(self, place: int) -> bytes:
        return self._records[place * _RECORD_BYTES : (place + 1) * _RECORD_BYTES].tobytes()

    def __iter__(self) -> Iterator[Network]:
        return (_network(self._record_at(place)) for place in self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __eq__(self, other: object) -> bool:
        # Views are compared item by item, which is far slower than to copy them.
        return isinstance(other, NetworkList) and bytes(self.packed) == bytes(other.packed)

    def __repr__(self) -> str:
        """Differs whenever the lists do, since the eBPF maps' fingerprint is made from it."""
        if len(self) <= _MOST_SHOWN:
            return repr(list(self))
        return f"<{len(self)} networks, SHA-256 {hashlib.sha256(self.packed).hexdigest()}>"


def _record(address: Address, length: int) -> bytes:
    return b"%c%b%c" % (address.version, address.packed.ljust(16, b"\0"), length)


def _network(record: bytes) -> Network:
    if record[0] == 4:
        return IPv4Network((record[1:5], record[-1]))
    return IPv6Network((record[1:-1], record[-1]))


def _holds(outer: bytes, inner: bytes) -> bool:
    """Whether the first record's network holds the second one's first address."""
    return not (int.from_bytes(outer[:-1]) ^ int.from_bytes(inner[:-1])) >> 128 - outer[-1]


def _parents_of(records: list[bytes]) -> "array[int]":
    parents = array("i")
    for place, record in enumerate(records):
        parent = place - 1
        while parent >= 0 and (records[parent] == record or not _holds(records[parent], record)):
            parent = parents[parent]
        parents.append(parent)
    return parents
