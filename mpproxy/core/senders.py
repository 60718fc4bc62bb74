"""Who counts as one sender."""

from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

Address = IPv4Address | IPv6Address


class Kind(IntEnum):
    FREE = 0  # Marks a row that nobody has.
    STRANGERS = 1  # Everyone who has no row of their own, as one sender.
    IPV4 = 2
    IPV6 = 3


class Sender(NamedTuple):
    kind: int
    key: bytes  # 16 bytes.


STRANGERS = Sender(Kind.STRANGERS, bytes(16))


def unmapped(address: Address) -> Address:
    """An IPv4-mapped IPv6 address as the IPv4 address that it is."""
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address


@dataclass(frozen=True, slots=True)
class Grouping:
    """How many leading bits of an address name its sender."""

    ipv4_prefix: int = 32
    ipv6_prefix: int = 64

    def sender(self, address: Address) -> Sender:
        address = unmapped(address)
        if address.version == 4:
            kind, host_bits = Kind.IPV4, 32 - self.ipv4_prefix
        else:
            kind, host_bits = Kind.IPV6, 128 - self.ipv6_prefix
        return Sender(kind, (int(address) >> host_bits << host_bits).to_bytes(16))
