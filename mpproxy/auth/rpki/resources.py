"""Sets of AS numbers and addresses."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

Span = tuple[int, int]  # An inclusive range: its first and last numbers.
#: Sorted and merged ranges. None means "inherit": whatever the issuer has.
Spans = tuple[Span, ...] | None

LAST_ASN = 2**32 - 1
_ASNS = re.compile(r"(?:AS)?([0-9]{1,10})(?:-(?:AS)?([0-9]{1,10}))?", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Resources:
    """The AS numbers and the addresses of a certificate or a checklist."""

    asns: Spans = ()
    ipv4: Spans = ()
    ipv6: Spans = ()

    @classmethod
    def parse(cls, items: Iterable[str]) -> "Resources":
        """Parses AS numbers, prefixes, and ranges of either. Raises ValueError."""
        found: tuple[list[Span], ...] = [], [], []
        for item in items:
            kind, span = _parse(item.strip())
            found[kind].append(span)
        return cls(*map(merged, found))

    def __iter__(self) -> Iterator[Spans]:
        return iter((self.asns, self.ipv4, self.ipv6))

    def __bool__(self) -> bool:
        return any(spans != () for spans in self)

    def __or__(self, other: "Resources") -> "Resources":
        pairs = zip(self, other, strict=True)
        return Resources(*(merged((*(a or ()), *(b or ()))) for a, b in pairs))

    def __str__(self) -> str:
        asns = [text if text == "inherit" else f"AS{text}" for text in self.spell_asns()]
        return ", ".join(asns + self.spell_addresses())

    @property
    def inherits(self) -> bool:
        return None in self

    def inheriting(self, issuer: "Resources") -> "Resources":
        """Returns these resources with each "inherit" replaced by the issuer's."""
        return Resources(*(b if a is None else a for a, b in zip(self, issuer, strict=True)))

    def outside(self, other: "Resources") -> "Resources":
        """Returns the spans of these resources that `other` does not wholly contain."""
        pairs = zip(self, other, strict=True)
        return Resources(*(tuple(s for s in a or () if not _has(b or (), s)) for a, b in pairs))

    def overlap(self, other: "Resources") -> int:
        """Returns how many AS numbers and addresses are in both."""
        return sum(
            _size(a) + _size(b) - _size(both)
            for a, b, both in zip(self, other, self | other, strict=True)
        )

    def spell_asns(self) -> list[str]:
        """Returns each AS number or range as text, without the letters "AS"."""
        if self.asns is None:
            return ["inherit"]
        return [str(first) if first == last else f"{first}-{last}" for first, last in self.asns]

    def spell_addresses(self) -> list[str]:
        """Returns each span of addresses as text: a prefix where possible, or else a range."""
        texts = []
        for spans, kind, bits in ((self.ipv4, IPv4Address, 32), (self.ipv6, IPv6Address, 128)):
            for first, last in spans or ():
                length = prefix_length((first, last), bits)
                texts.append(
                    f"{kind(first)}-{kind(last)}" if length is None else f"{kind(first)}/{length}"
                )
        return texts + ["inherit"] * (None in (self.ipv4, self.ipv6))


def merged(spans: Iterable[Span]) -> tuple[Span, ...]:
    """Returns the spans sorted, with overlapping and adjacent ones joined."""
    result: list[Span] = []
    for first, last in sorted(spans):
        if result and first <= result[-1][1] + 1:
            result[-1] = result[-1][0], max(last, result[-1][1])
        else:
            result.append((first, last))
    return tuple(result)


def prefix_length(span: Span, bits: int) -> int | None:
    """Returns the length of the prefix that is exactly this span, or None if there is none."""
    first, last = span
    host_bits = (last - first).bit_length()
    is_prefix = last - first + 1 == 1 << host_bits and first % (1 << host_bits) == 0
    return bits - host_bits if is_prefix else None


def _size(spans: Spans) -> int:
    return sum(last - first + 1 for first, last in spans or ())


def _has(spans: tuple[Span, ...], span: Span) -> bool:
    index = bisect_right(spans, span[0], key=lambda each: each[0])
    return index > 0 and span[1] <= spans[index - 1][1]


def _parse(text: str) -> tuple[int, Span]:
    """Returns the kind (0 for AS numbers, 1 for IPv4, 2 for IPv6) and the span."""
    try:
        if match := _ASNS.fullmatch(text):
            span = int(match[1]), int(match[2] or match[1])
            if span[0] <= span[1] <= LAST_ASN:
                return 0, span
        else:
            first, dash, last = text.partition("-")
            ends = (ip_address(first), ip_address(last)) if dash else ip_network(text)
            if ends[0].version == ends[-1].version and int(ends[0]) <= int(ends[-1]):
                return 1 if ends[0].version == 4 else 2, (int(ends[0]), int(ends[-1]))
    except ValueError:
        pass
    raise ValueError(
        f'cannot read "{text}"; write it like AS64500, AS64500-64510, 192.0.2.0/24 '
        "or 192.0.2.0-192.0.2.99"
    )
