"""A compact table from address ranges to numbers. Where ranges nest, the innermost wins."""

import heapq
from array import array
from collections.abc import Collection, Iterator, Sequence
from ipaddress import IPv6Address, summarize_address_range

import numpy as np

from mpproxy.core.base.addresses import Address, Network, unmapped
from mpproxy.core.wire.ip import IPV4_MAPPED

# The 16-byte host mask for each prefix length from 0 to 128.
_HOST_BITS = np.frombuffer(
    b"".join(((1 << 128 - n) - 1).to_bytes(16) for n in range(129)), np.uint8
)
_IPV4_SPAN = 0xFFFF << 32, (1 << 48) - 1  # The ends of ::ffff:0:0/96.


class RangeTable:
    """Sorted ranges, looked up by binary search.

    Addresses are 16-byte strings, with IPv4 mapped into IPv6. numpy strips trailing zero bytes from
    such strings, which does not change their order. An IPv6 range that spans the mapped addresses,
    as `::/0` does, holds no IPv4 address.
    """

    def __init__(
        self, firsts: bytearray, lasts: bytearray, lengths: bytearray, numbers: "array[int]"
    ) -> None:
        """Builds the table from parallel arrays, and overwrites `firsts` and `lasts`.

        An entry is either a range, with its first and last address and a length of 128, or a
        prefix, with its address in both arrays and its length out of 128 bits.
        """
        host_bits = _HOST_BITS.reshape(-1, 16)[np.frombuffer(lengths, np.uint8)].ravel()
        first, last = np.frombuffer(firsts, np.uint8), np.frombuffer(lasts, np.uint8)
        last |= host_bits
        first &= np.invert(host_bits, out=host_bits)
        del host_bits
        # Sort by first address, and then by last address descending, so outer ranges come first.
        words = first.view(">u8"), (~last).view(">u8")
        order = np.lexsort([half[n::2] for half in reversed(words) for n in (1, 0)])
        del words
        self._firsts, self._lasts = first.view("S16")[order], last.view("S16")[order]
        self._numbers = np.frombuffer(numbers, np.uint32)[order]
        del first, last, order
        self._parents = self._find_parents()

    @staticmethod
    def joined(tables: Sequence["RangeTable"]) -> "RangeTable":
        """Returns one table with the ranges of all of these."""
        if len(tables) == 1:
            return tables[0]
        firsts, lasts, numbers = bytearray(), bytearray(), array("I")
        for table in tables:
            firsts += table._firsts.tobytes()
            lasts += table._lasts.tobytes()
            numbers.frombytes(table._numbers.tobytes())
        return RangeTable(firsts, lasts, bytearray([128]) * len(numbers), numbers)

    def _find_parents(self) -> "array[int]":
        """Returns, for each range, the index of the nearest earlier one that ends later, or -1."""
        parents = array("i")
        around: list[tuple[bytes, int]] = [(b"\xff" * 17, -1)]
        for start in range(0, len(self._lasts), 1 << 16):
            for index, last in enumerate(self._lasts[start : start + (1 << 16)].tolist(), start):
                while around[-1][0] <= last:
                    around.pop()
                parents.append(around[-1][1])
                around.append((last, index))
        return parents

    def networks_of(self, numbers: Collection[int]) -> Iterator[Network]:
        """Yields networks that cover exactly the addresses which map to one of these numbers."""
        for index in np.flatnonzero(np.isin(self._numbers, list(numbers))).tolist():
            start, end = self._span(index)
            inner = range(index + 1, self._firsts.searchsorted(self._lasts[index], "right"))
            ipv4 = [_IPV4_SPAN] if start < _IPV4_SPAN[0] <= end else []
            for first, last in (*heapq.merge(map(self._span, inner), ipv4), (end + 1, end)):
                if start < first:
                    ends = unmapped(IPv6Address(start)), unmapped(IPv6Address(first - 1))
                    if ends[0].version == ends[1].version:
                        yield from summarize_address_range(*ends)
                start = max(start, last + 1)

    def _span(self, index: int) -> tuple[int, int]:
        first, last = (bytes(ends[index]).ljust(16, b"\0") for ends in (self._firsts, self._lasts))
        return int.from_bytes(first), int.from_bytes(last)

    def __call__(self, address: Address) -> int:
        """Returns the number of the innermost range that holds the address, or zero."""
        key = (IPV4_MAPPED + address.packed if address.version == 4 else address.packed).rstrip(
            b"\0"
        )
        index = int(self._firsts.searchsorted(np.array(key, "S16"), "right")) - 1
        while index >= 0 and self._lasts[index] < key:
            index = self._parents[index]
        if index < 0 or (address.version == 4 and self._firsts[index] < IPV4_MAPPED):
            return 0
        return int(self._numbers[index])
