"""How one site regards an address: blocked, or which sender in which tier. No I/O."""

from functools import lru_cache
from ipaddress import ip_address

from mpproxy.config.mbox import MboxConfig
from mpproxy.config.site import Site
from mpproxy.core.networks import NetworkMap, network_set
from mpproxy.core.senders import Standing


class Standings:
    def __init__(self, config: MboxConfig, site: Site) -> None:
        self._grouping = config.senders.grouping()
        self._as_table = config.as_table
        blocked = [entry.what for entry in config.block + site.block]
        self._blocked_asns = {what for what in blocked if isinstance(what, int)}
        self._blocked = network_set(what for what in blocked if not isinstance(what, int))
        tiers = list(enumerate(site.premium.values(), 1))
        self._by_network = NetworkMap((net, n) for n, tier in tiers for net in tier.networks)
        self._by_asn = {asn: n for n, tier in tiers for asn in tier.asns}
        #: Takes a packed address. None if it is blocked.
        self.of = lru_cache(4096)(self._look_up)

    def _look_up(self, packed: bytes) -> Standing | None:
        address = ip_address(packed)
        asn = self._as_table(address) if self._as_table else 0
        if asn in self._blocked_asns or address in self._blocked:
            return None
        tier = self._by_network.get(address) or self._by_asn.get(asn, 0)
        return Standing(self._grouping.sender(address), tier, asn, self._grouping.estate(address))
