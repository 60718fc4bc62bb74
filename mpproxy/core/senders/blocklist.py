"""The lookup structure for blocked networks, ASes and pseudonyms."""

from collections import defaultdict
from collections.abc import Iterable
from operator import itemgetter
from typing import Self

from mpproxy.core.base.addresses import Address, Network
from mpproxy.core.base.prefix_map import PrefixMap, PrefixTable
from mpproxy.core.base.units import U32

#: A network, an AS number, or a pseudonym's id.
Target = Network | int | bytes
EVERY_SITE = ""  # Takes the place of a site's host, for a block that applies to all sites.
FOREVER_S = 10**11  # The end of a block that has none, as a Unix time.
#: A blocklist as plain data: each site's networks with their ends, then (site, AS, end), then
#: (site, pseudonym's id).
PlainBlocklist = tuple[
    dict[str, list[PrefixTable[int]]], list[tuple[str, int, int]], list[tuple[str, bytes]]
]


class Blocklist:
    """An immutable set of blocks, each for one site or for every site.

    A block's end is only to tell the visitor. Whoever made the list makes a new one at that time.
    """

    def __init__(
        self, entries: Iterable[tuple[str, Target] | tuple[str, Target, int]] = ()
    ) -> None:
        """Each entry is a site's host or `EVERY_SITE`, a target, and perhaps the block's end."""
        networks: defaultdict[str, list[tuple[Network, int]]] = defaultdict(list)
        self._others: dict[tuple[str, int | bytes], int] = {}
        for entry in entries:
            site, target, end_s = entry if len(entry) == 3 else (*entry, FOREVER_S)
            if isinstance(target, int | bytes):
                self._others[site, target] = max(end_s, self._others.get((site, target), 0))
            else:
                networks[site].append((target, end_s))
        self._networks = {
            site: PrefixMap(sorted(own, key=itemgetter(1), reverse=True))  # The first one counts.
            for site, own in networks.items()
        }

    @classmethod
    def from_plain(cls, plain: PlainBlocklist) -> Self:
        """Rebuilds a blocklist from `to_plain`'s result. Raises ValueError if that is invalid."""
        networks, asns, pseudonyms = plain
        if not all(0 < asn <= U32 for _, asn, _ in asns):
            raise ValueError("an AS number is out of range")
        result = cls([*asns, *pseudonyms])
        result._networks = {site: PrefixMap.from_tables(own) for site, own in networks.items()}
        return result

    def to_plain(self) -> PlainBlocklist:
        """Returns the blocks as plain data, to pass to another process."""
        others = self._others.items()
        return (
            {site: own.tables() for site, own in self._networks.items()},
            [(site, target, end_s) for (site, target), end_s in others if isinstance(target, int)],
            [(site, target) for site, target in self._others if isinstance(target, bytes)],
        )

    def __bool__(self) -> bool:
        return bool(self._networks or self._others)

    def has_address(self, site: str, address: Address, asn: int) -> bool:
        """Whether the address or its AS is blocked at this site."""
        scopes = (self._networks.get(scope) for scope in (EVERY_SITE, site))
        return self._has(site, asn) or any(own and address in own for own in scopes)

    def end_s(self, site: str, address: Address, asn: int) -> int:
        """Returns when the last block of the address or its AS ends, or zero if there is none."""
        latest_s, number = 0, int(address)
        for scope in (EVERY_SITE, site):
            latest_s = max(latest_s, self._others.get((scope, asn), 0))
            if own := self._networks.get(scope):
                for version, host_bits, ends_s in own.tables():
                    if version == address.version:
                        latest_s = max(latest_s, ends_s.get(number >> host_bits, 0))
        return latest_s

    def has_pseudonym(self, site: str, identifier: bytes) -> bool:
        return self._has(site, identifier)

    def targets(self, site: str) -> list[Network | int]:
        """Returns the networks and ASes that are listed under exactly this site or `EVERY_SITE`."""
        asns = [asn for scope, asn in self._others if scope == site and isinstance(asn, int)]
        return [*self._networks.get(site, ()), *asns]

    def _has(self, site: str, target: int | bytes) -> bool:
        return (EVERY_SITE, target) in self._others or (site, target) in self._others
