"""The lookup structure for blocked networks, ASes and pseudonyms."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Self

from mpproxy.core.base.addresses import Address, Network
from mpproxy.core.base.prefix_map import PrefixMap, PrefixTable, prefix_set
from mpproxy.core.base.units import U32

#: A network, an AS number, or a pseudonym's id.
Target = Network | int | bytes
EVERY_SITE = ""  # Takes the place of a site's host, for a block that applies to all sites.
#: A blocklist as plain data: each site's networks, then (site, AS), then (site, pseudonym's id).
PlainBlocklist = tuple[
    dict[str, list[PrefixTable[bool]]], list[tuple[str, int]], list[tuple[str, bytes]]
]


class Blocklist:
    """An immutable set of blocks, each for one site or for every site."""

    def __init__(self, entries: Iterable[tuple[str, Target]] = ()) -> None:
        """Each entry is a site's host, or `EVERY_SITE`, and a target that is blocked there."""
        networks: defaultdict[str, list[Network]] = defaultdict(list)
        self._others: set[tuple[str, int | bytes]] = set()
        for site, target in entries:
            if isinstance(target, int | bytes):
                self._others.add((site, target))
            else:
                networks[site].append(target)
        self._networks = {site: prefix_set(own) for site, own in networks.items()}

    @classmethod
    def from_plain(cls, plain: PlainBlocklist) -> Self:
        """Rebuilds a blocklist from `to_plain`'s result. Raises ValueError if that is invalid."""
        networks, asns, pseudonyms = plain
        if not all(0 < asn <= U32 for _, asn in asns):
            raise ValueError("an AS number is out of range")
        result = cls([*asns, *pseudonyms])
        result._networks = {site: PrefixMap.from_tables(own) for site, own in networks.items()}
        return result

    def to_plain(self) -> PlainBlocklist:
        """Returns the blocks as plain data, to pass to another process."""
        return (
            {site: own.tables() for site, own in self._networks.items()},
            [(site, target) for site, target in self._others if isinstance(target, int)],
            [(site, target) for site, target in self._others if isinstance(target, bytes)],
        )

    def __bool__(self) -> bool:
        return bool(self._networks or self._others)

    def has_address(self, site: str, address: Address, asn: int) -> bool:
        """Whether the address or its AS is blocked at this site."""
        scopes = (self._networks.get(scope) for scope in (EVERY_SITE, site))
        return self._has(site, asn) or any(own and address in own for own in scopes)

    def has_pseudonym(self, site: str, identifier: bytes) -> bool:
        return self._has(site, identifier)

    def targets(self, site: str) -> list[Network | int]:
        """Returns the networks and ASes that are listed under exactly this site or `EVERY_SITE`."""
        asns = [asn for scope, asn in self._others if scope == site and isinstance(asn, int)]
        return [*self._networks.get(site, ()), *asns]

    def _has(self, site: str, target: int | bytes) -> bool:
        return (EVERY_SITE, target) in self._others or (site, target) in self._others
