"""How one site regards an address: blocked, or which sender in which tier. No I/O."""

from functools import lru_cache
from ipaddress import ip_address

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.core.base.prefix_map import PrefixMap
from mpproxy.core.senders.blocklist import EVERY_SITE, Blocklist
from mpproxy.core.senders.identity import SenderProfile
from mpproxy.state.shared_value import SharedValue


class SenderClassifier:
    def __init__(
        self, config: MboxConfig, site: Site, live: SharedValue[Blocklist] | None = None
    ) -> None:
        self._host, self._prefix_lengths = site.host, config.senders.prefix_lengths()
        self._as_table = config.as_table
        self._listed = Blocklist((EVERY_SITE, entry.what) for entry in config.block + site.block)
        self._bulletin, self._live = live, live.read() if live else Blocklist()
        tiers = list(enumerate(site.premium.values(), 1))
        self._by_network = PrefixMap((net, n) for n, tier in tiers for net in tier.networks)
        self._by_asn = {asn: n for n, tier in tiers for asn in tier.asns}
        self._recall = lru_cache(4096)(self._look_up)

    @property
    def has_blocks(self) -> bool:
        return bool(self._listed or (self._bulletin and self._bulletin.read()))

    def of(self, packed: bytes) -> SenderProfile | None:
        """None if the address is blocked."""
        if self._bulletin and (live := self._bulletin.read()) is not self._live:
            self._live = live
            self._recall.cache_clear()
        return self._recall(packed)

    def ignoring_blocks(self, packed: bytes) -> SenderProfile:
        address = ip_address(packed)
        asn = self._as_table(address) if self._as_table else 0
        tier = self._by_network.get(address) or self._by_asn.get(asn, 0)
        return SenderProfile(
            self._prefix_lengths.sender(address),
            tier,
            asn,
            self._prefix_lengths.ipv6_aggregate(address),
        )

    def _look_up(self, packed: bytes) -> SenderProfile | None:
        sender, lists = self.ignoring_blocks(packed), filter(None, (self._listed, self._live))
        is_blocked = any(
            each.has_address(self._host, ip_address(packed), sender.asn) for each in lists
        )
        return None if is_blocked else sender
