"""Finds the longest listed prefix that holds an address."""

from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network, IPv6Network
from typing import Generic, TypeVar

from mpproxy.core.base.addresses import Address, Network

_T = TypeVar("_T")


class PrefixMap(Generic[_T]):
    """A lookup costs one probe for each distinct prefix length, however long the list."""

    def __init__(self, entries: Iterable[tuple[Network, _T]]) -> None:
        self._tables: dict[int, dict[int, dict[int, _T]]] = {4: {}, 6: {}}
        for network, value in sorted(entries, key=lambda entry: -entry[0].prefixlen):
            host_bits = network.max_prefixlen - network.prefixlen
            table = self._tables[network.version].setdefault(host_bits, {})
            table.setdefault(int(network.network_address) >> host_bits, value)

    def get(self, address: Address) -> _T | None:
        number = int(address)
        for host_bits, table in self._tables[address.version].items():
            if (value := table.get(number >> host_bits)) is not None:
                return value
        return None

    def __iter__(self) -> Iterator[Network]:
        for version, kind, bits in ((4, IPv4Network, 32), (6, IPv6Network, 128)):
            for host_bits, table in self._tables[version].items():
                yield from (kind((number << host_bits, bits - host_bits)) for number in table)

    def __contains__(self, address: Address) -> bool:
        return self.get(address) is not None


def prefix_set(networks: Iterable[Network]) -> PrefixMap[bool]:
    return PrefixMap((network, True) for network in networks)
