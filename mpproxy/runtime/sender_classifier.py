"""Classifies an address for one site: blocked, or else its sender, tier and AS. No I/O."""

from functools import lru_cache
from ipaddress import ip_address

from mpproxy.config.schema.blocks import blocked_matches
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.core.base.addresses import Address
from mpproxy.core.senders.blocklist import FOREVER_S, Blocklist
from mpproxy.core.senders.identity import SenderProfile
from mpproxy.runtime.address_matcher import AddressMatcher
from mpproxy.state.shared_value import SharedValue

_MOST_CACHED, _MOST_CACHED_IN_ALL = 4096, 1 << 18  # For one site, and for a process's sites.


class SenderClassifier:
    """Maps addresses to sender profiles for one site, with a cache.

    It applies the configuration's `block` lists, and the `live` blocks from the API and the fleet.
    """

    def __init__(
        self, config: MboxConfig, site: Site, live: SharedValue[Blocklist] | None = None
    ) -> None:
        self._host = site.host
        self._prefix_lengths = config.senders.prefix_lengths()
        self._as_table = config.as_table
        self._configured_blocks = [blocks for blocks in (config.block, site.block) if blocks]
        self._block_matchers = [
            AddressMatcher(match, config.as_table)
            for match in blocked_matches(config.block, site.block)
            if not match.names_requests
        ]
        has_plain = any(blocks.networks or blocks.asns for blocks in self._configured_blocks)
        self._has_configured_blocks = has_plain or bool(self._block_matchers)
        self._shared_blocklist = live
        self._live_blocks = live.read() if live else Blocklist()
        self._has_live_blocks = bool(self._live_blocks)
        tiers = list(enumerate(site.premium.values(), 1))
        self._by_network = [(number, tier.networks) for number, tier in tiers if tier.networks]
        self._by_asn = {asn: n for n, tier in tiers for asn in tier.asns}
        self._tier_matchers = [
            (number, AddressMatcher(match, config.as_table))
            for number, tier in tiers
            for match in tier.match
            if not match.names_requests
        ]
        cached = min(_MOST_CACHED, _MOST_CACHED_IN_ALL // len(config.sites))
        self._cached_look_up = lru_cache(cached)(self._look_up)
        self._cached_end_s = lru_cache(cached)(self._live_end_s)

    @property
    def has_blocks(self) -> bool:
        live = self._shared_blocklist and self._shared_blocklist.read()
        return self._has_configured_blocks or bool(live)

    def of(self, packed: bytes) -> SenderProfile | None:
        """Returns the profile for a packed address, or None if the address is blocked."""
        if (
            self._shared_blocklist
            and (live := self._shared_blocklist.read()) is not self._live_blocks
        ):
            self._live_blocks = live
            self._has_live_blocks = bool(live)
            self._cached_look_up.cache_clear()
            self._cached_end_s.cache_clear()
        return self._cached_look_up(packed)

    def block_end_s(self, packed: bytes) -> int:
        """Returns when the block ends, for a packed address that `of` has just refused."""
        return self._cached_end_s(packed) if self._has_live_blocks else FOREVER_S

    def ignoring_blocks(self, packed: bytes) -> SenderProfile:
        """Returns the profile for a packed address, even if the address is blocked."""
        address = ip_address(packed)
        asn = self._as_table(address) if self._as_table else 0
        tier = self._tier_by_network(address) or self._by_asn.get(asn, 0)
        if self._tier_matchers and not tier:
            tier = next((number for number, matches in self._tier_matchers if matches(address)), 0)
        return SenderProfile(
            self._prefix_lengths.sender(address),
            tier,
            asn,
            self._prefix_lengths.ipv6_aggregate(address),
        )

    def _tier_by_network(self, address: Address) -> int:
        """Returns the number of the tier that has the longest prefix of the address, or zero."""
        found = ((listed.longest_prefix(address), number) for number, listed in self._by_network)
        length, number = max(found, default=(-1, 0))
        return number if length >= 0 else 0

    def _look_up(self, packed: bytes) -> SenderProfile | None:
        sender, address = self.ignoring_blocks(packed), ip_address(packed)
        is_blocked = self._live_blocks.has_address(self._host, address, sender.asn)
        return None if is_blocked or self._is_configured_block(address, sender.asn) else sender

    def _live_end_s(self, packed: bytes) -> int:
        address = ip_address(packed)
        asn = self._as_table(address) if self._as_table else 0
        if self._is_configured_block(address, asn):
            return FOREVER_S
        return self._live_blocks.end_s(self._host, address, asn)

    def _is_configured_block(self, address: Address, asn: int) -> bool:
        is_listed = any(blocks.covering(address, asn) for blocks in self._configured_blocks)
        return is_listed or any(matches(address) for matches in self._block_matchers)
