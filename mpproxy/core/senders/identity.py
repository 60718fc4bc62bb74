"""Who counts as one sender."""

from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from mpproxy.core.base.addresses import Address, unmapped


class SenderKind(IntEnum):
    """What a sender's key stands for."""

    FREE = 0  # Marks an unused row.
    CATCH_ALL = 1  # Everyone who has no row of their own, as one sender.
    IPV4 = 2
    IPV6 = 3
    PSEUDONYM = 4
    # An address with less proof than its site asks for. An on-path attacker may be using it, so it
    # counts as a different sender from the address's owner.
    WEAK_IPV4 = 5
    WEAK_IPV6 = 6
    # A network that the operator lists, as one sender.
    IPV4_NETWORK = 7
    IPV6_NETWORK = 8
    # Whoever shows one member's login, or one regular's cookie, from any number of addresses.
    MEMBER = 9
    REGULAR = 10
    # An address, for those of its requests that a match puts in a tier.
    MATCHED_IPV4 = 11
    MATCHED_IPV6 = 12


class Sender(NamedTuple):
    """A sender's identity: an address prefix, a listed network, a pseudonym or a cookie."""

    kind: int
    key: bytes  # 16 bytes. An IPv4 address is in the last four.

    @property
    def address(self) -> Address:
        """The first address of the sender's prefix. Only for the kinds IPV4 and IPV6."""
        return IPv4Address(self.key[12:]) if self.kind == SenderKind.IPV4 else IPv6Address(self.key)

    def weakened(self) -> "Sender":
        """Returns the separate sender that this address counts as when its proof is weak."""
        return Sender(
            SenderKind.WEAK_IPV4 if self.kind == SenderKind.IPV4 else SenderKind.WEAK_IPV6, self.key
        )


class SenderProfile(NamedTuple):
    """A sender as one site's policy sees it. The same identity in another tier has another row."""

    identity: Sender
    tier: int = 0  # The tier's position in the site's `premium`, from 1. Zero for none.
    asn: int = 0  # Zero if it is not known.
    ipv6_aggregate: int = 0  # A hash that identifies the sender's IPv6 aggregate. Zero for none.

    @property
    def is_weak(self) -> bool:
        return self.identity.kind in (SenderKind.WEAK_IPV4, SenderKind.WEAK_IPV6)

    def weakened(self) -> "SenderProfile":
        """Returns the profile for requests from this address whose proof is weak.

        It has its own row and IPv6 aggregate, and no tier or AS, so it spends nothing that belongs
        to the address's owner.
        """
        return SenderProfile(
            self.identity.weakened(),
            ipv6_aggregate=self.ipv6_aggregate and self.ipv6_aggregate % 0xFFFF_FFFF + 1,
        )

    def in_tier(self, tier: int) -> "SenderProfile":
        """Returns the profile for this address's requests that match a tier. It has its own row."""
        kind = _MATCHED.get(self.identity.kind)
        return self._replace(identity=Sender(kind, self.identity.key), tier=tier) if kind else self


_MATCHED: dict[int, int] = {
    SenderKind.IPV4: SenderKind.MATCHED_IPV4,
    SenderKind.IPV6: SenderKind.MATCHED_IPV6,
}
CATCH_ALL = SenderProfile(Sender(SenderKind.CATCH_ALL, bytes(16)))


@dataclass(frozen=True, slots=True)
class PrefixLengths:
    """How many leading bits of an address identify its sender, and its IPv6 aggregate."""

    ipv4_prefix: int = 32
    ipv6_prefix: int = 64
    aggregate_prefix: int = 48

    def sender(self, address: Address) -> Sender:
        return self.sender_at(unmapped(address).packed)

    def sender_at(self, packed: bytes) -> Sender:
        """Returns the sender for a packed address of 4 or 16 bytes."""
        if len(packed) == 4:
            kind, host_bits = SenderKind.IPV4, 32 - self.ipv4_prefix
        else:
            kind, host_bits = SenderKind.IPV6, 128 - self.ipv6_prefix
        return Sender(kind, (int.from_bytes(packed) >> host_bits << host_bits).to_bytes(16))

    def ipv6_aggregate(self, address: Address) -> int:
        """Returns a nonzero 32-bit hash of the address's IPv6 aggregate, or zero for IPv4."""
        if address.version == 4:
            return 0
        # Python's hash of bytes is keyed, so an attacker cannot aim to collide with an aggregate.
        return hash((int(address) >> 128 - self.aggregate_prefix).to_bytes(16)) % 0xFFFF_FFFF + 1
