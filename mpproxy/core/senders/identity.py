"""Who counts as one sender."""

from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from mpproxy.core.base.addresses import Address, unmapped


class SenderKind(IntEnum):
    FREE = 0  # Marks a row that nobody has.
    CATCH_ALL = 1  # Everyone who has no row of their own, as one sender.
    IPV4 = 2
    IPV6 = 3
    PSEUDONYM = 4
    # An address with less proof than its site asks for. It may be a thief, so it is kept apart.
    WEAK_IPV4 = 5
    WEAK_IPV6 = 6
    # A network that the operator lists, as one sender.
    IPV4_NETWORK = 7
    IPV6_NETWORK = 8


class Sender(NamedTuple):
    kind: int
    key: bytes  # 16 bytes.

    @property
    def address(self) -> Address:
        """The first of an IPv4 or an IPv6 sender's."""
        return IPv4Address(self.key[12:]) if self.kind == SenderKind.IPV4 else IPv6Address(self.key)

    def weakened(self) -> "Sender":
        return Sender(
            SenderKind.WEAK_IPV4 if self.kind == SenderKind.IPV4 else SenderKind.WEAK_IPV6, self.key
        )


class SenderProfile(NamedTuple):
    """A sender, as one site's policy sees it. In another tier, it is another sender."""

    identity: Sender
    tier: int = 0  # Its place in the site's `premium`, from 1. Zero for none.
    asn: int = 0  # Zero if it is not known.
    ipv6_aggregate: int = (
        0  # The same for IPv6 senders that may well have one owner. Zero for others.
    )

    def weakened(self) -> "SenderProfile":
        """It takes nothing from the address's owner: neither its row, tier, AS nor estate."""
        return SenderProfile(
            self.identity.weakened(),
            ipv6_aggregate=self.ipv6_aggregate and self.ipv6_aggregate % 0xFFFF_FFFF + 1,
        )


CATCH_ALL = SenderProfile(Sender(SenderKind.CATCH_ALL, bytes(16)))


@dataclass(frozen=True, slots=True)
class PrefixLengths:
    """How many leading bits of an address name its sender."""

    ipv4_prefix: int = 32
    ipv6_prefix: int = 64
    aggregate_prefix: int = 48

    def sender(self, address: Address) -> Sender:
        return self.sender_at(unmapped(address).packed)

    def sender_at(self, packed: bytes) -> Sender:
        if len(packed) == 4:
            kind, host_bits = SenderKind.IPV4, 32 - self.ipv4_prefix
        else:
            kind, host_bits = SenderKind.IPV6, 128 - self.ipv6_prefix
        return Sender(kind, (int.from_bytes(packed) >> host_bits << host_bits).to_bytes(16))

    def ipv6_aggregate(self, address: Address) -> int:
        if address.version == 4:
            return 0
        # Python's hash of bytes is keyed, so nobody can choose whose estate to fall into.
        return hash((int(address) >> 128 - self.aggregate_prefix).to_bytes(16)) % 0xFFFF_FFFF + 1
