"""Longest-prefix match: finds the most specific listed network that holds an address."""

from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network, IPv6Network
from typing import Generic, Self, TypeVar

from mpproxy.core.base.addresses import Address, Network

_T = TypeVar("_T")
_ADDRESS_BITS = {4: 32, 6: 128}

#: The networks of one IP version and one size: the version, the number of host bits, and a value
#: for each network. A network's key is its address without the host bits.
PrefixTable = tuple[int, int, dict[int, _T]]


class PrefixMap(Generic[_T]):
    """A lookup costs one probe for each distinct prefix length, however long the list."""

    def __init__(self, entries: Iterable[tuple[Network, _T]]) -> None:
        """Of two entries for one network, the first counts."""
        self._tables: dict[int, dict[int, dict[int, _T]]] = {4: {}, 6: {}}
        for network, value in sorted(entries, key=lambda entry: -entry[0].prefixlen):
            host_bits = network.max_prefixlen - network.prefixlen
            table = self._tables[network.version].setdefault(host_bits, {})
            table.setdefault(int(network.network_address) >> host_bits, value)

    @classmethod
    def from_tables(cls, tables: Iterable[PrefixTable[_T]]) -> Self:
        """The reverse of `tables`. Raises ValueError unless every key stands for a network."""
        result = cls(())
        for version, host_bits, table in sorted(tables, key=lambda each: each[1]):
            if not 0 <= host_bits <= _ADDRESS_BITS.get(version, -1):
                raise ValueError("no such IP version or prefix length")
            if table and (min(table) < 0 or max(table) >> _ADDRESS_BITS[version] - host_bits):
                raise ValueError("a network's address is out of range")
            result._tables[version][host_bits] = table
        return result

    def tables(self) -> list[PrefixTable[_T]]:
        """Plain data, from which another process can rebuild the map without parsing networks."""
        return [
            (version, host_bits, table)
            for version, by_size in self._tables.items()
            for host_bits, table in by_size.items()
        ]

    def get(self, address: Address) -> _T | None:
        number = int(address)
        for host_bits, table in self._tables[address.version].items():
            if (value := table.get(number >> host_bits)) is not None:
                return value
        return None

    def has_all_of(self, network: Network) -> bool:
        """Whether one listed network holds the whole of this one."""
        number, own_bits = int(network.network_address), network.max_prefixlen - network.prefixlen
        tables = self._tables[network.version].items()
        return any(bits >= own_bits and number >> bits in table for bits, table in tables)

    def __iter__(self) -> Iterator[Network]:
        for version, host_bits, table in self.tables():
            kind = IPv4Network if version == 4 else IPv6Network
            length = _ADDRESS_BITS[version] - host_bits
            yield from (kind((number << host_bits, length)) for number in table)

    def __contains__(self, address: Address) -> bool:
        return self.get(address) is not None


def prefix_set(networks: Iterable[Network]) -> PrefixMap[bool]:
    return PrefixMap((network, True) for network in networks)
