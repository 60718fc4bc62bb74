"""The schema of a `block` list."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import Discriminator, Tag

from mpproxy.config.network_lists import packed
from mpproxy.config.schema.match import Match
from mpproxy.config.values import AS_TEXT, Many, parse_asn, parse_network, parsed
from mpproxy.core.base.addresses import Address, Network
from mpproxy.core.base.network_list import NetworkList


@dataclass(frozen=True)
class Blocked:
    """One entry of a `block` list: a network, or an AS number."""

    what: Network | int

    def __str__(self) -> str:
        return f"AS{self.what}" if isinstance(self.what, int) else str(self.what)


@dataclass(frozen=True)
class BlockEntries:
    """A `block` list, with its entries apart by kind. Iterating gives them as they were written."""

    networks: NetworkList
    matches: dict[int, Match]  # By each one's place in the list.
    asns: dict[int, int]  # From a place in the list to the AS number there.

    @classmethod
    def of(cls, entries: list[Blocked | Match]) -> Self:
        plain = {n: each.what for n, each in enumerate(entries) if isinstance(each, Blocked)}
        asns = {n: what for n, what in plain.items() if isinstance(what, int)}
        return cls(
            NetworkList(what for what in plain.values() if not isinstance(what, int)),
            {n: each for n, each in enumerate(entries) if isinstance(each, Match)},
            asns,
        )

    @cached_property
    def _asn_set(self) -> frozenset[int]:
        return frozenset(self.asns.values())

    def covering(self, address: Address, asn: int) -> list[Network | int]:
        """Returns the networks and the AS that block this address, apart from those in matches."""
        return [*self.networks.around(address), *([asn] if asn in self._asn_set else [])]

    def __len__(self) -> int:
        return len(self.networks) + len(self.matches) + len(self.asns)

    def __iter__(self) -> Iterator[Blocked | Match]:
        networks = iter(self.networks)
        for place in range(len(self)):
            yield self.matches.get(place) or Blocked(self.asns.get(place) or next(networks))


def _parse_blocked(text: str) -> Blocked:
    if re.search(r"\.(txt|json|netset|ipset|list|csv|gz)$", text):
        raise ValueError(f'"{text}" is not an address; for a file, write {{network_file: {text}}}')
    if text.startswith(("/", "*")):
        raise ValueError(f'"{text}" is not an address; for a path, write {{path: "{text}"}}')
    return Blocked(parse_network(text) if "." in text or ":" in text else parse_asn(text))


def _kind_of_block(entry: Any) -> str:
    return "[match]" if isinstance(entry, dict | Match) else "[text]"


def blocked_matches(*lists: BlockEntries) -> list[Match]:
    return [match for each in lists for match in each.matches.values()]


_Entry = Annotated[
    Annotated[Blocked, parsed(_parse_blocked), AS_TEXT, Tag("[text]")]
    | Annotated[Match, Tag("[match]")],
    Discriminator(_kind_of_block),
]
BlockList = Annotated[BlockEntries, packed(Many[_Entry], BlockEntries.of)]
