"""How one site regards an address: blocked, or which sender in which tier. No I/O."""

from functools import lru_cache
from ipaddress import ip_address

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.core.base.prefix_map import NetworkMap
from mpproxy.core.senders.blocklist import EVERY_SITE, Blocks
from mpproxy.core.senders.identity import Standing
from mpproxy.state.shared_value import Bulletin


class Standings:
    def __init__(
        self, config: MboxConfig, site: Site, live: Bulletin[Blocks] | None = None
    ) -> None:
        self._host, self._grouping = site.host, config.senders.grouping()
        self._as_table = config.as_table
        self._listed = Blocks((EVERY_SITE, entry.what) for entry in config.block + site.block)
        self._bulletin, self._live = live, live.read() if live else Blocks()
        tiers = list(enumerate(site.premium.values(), 1))
        self._by_network = NetworkMap((net, n) for n, tier in tiers for net in tier.networks)
        self._by_asn = {asn: n for n, tier in tiers for asn in tier.asns}
        self._recall = lru_cache(4096)(self._look_up)

    @property
    def has_blocks(self) -> bool:
        return bool(self._listed or (self._bulletin and self._bulletin.read()))

    def of(self, packed: bytes) -> Standing | None:
        """None if the address is blocked."""
        if self._bulletin and (live := self._bulletin.read()) is not self._live:
            self._live = live
            self._recall.cache_clear()
        return self._recall(packed)

    def blocks_aside(self, packed: bytes) -> Standing:
        address = ip_address(packed)
        asn = self._as_table(address) if self._as_table else 0
        tier = self._by_network.get(address) or self._by_asn.get(asn, 0)
        return Standing(self._grouping.sender(address), tier, asn, self._grouping.estate(address))

    def _look_up(self, packed: bytes) -> Standing | None:
        who, lists = self.blocks_aside(packed), filter(None, (self._listed, self._live))
        is_blocked = any(
            each.has_address(self._host, ip_address(packed), who.asn) for each in lists
        )
        return None if is_blocked else who
