"""Fills the longest-prefix-match trie in which the mbox's programs look up source addresses."""

from collections.abc import Iterable, Iterator
from enum import IntEnum

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.policy import Blocked
from mpproxy.core.base.addresses import Network
from mpproxy.core.senders.blocklist import EVERY_SITE, Blocklist
from mpproxy.dataplane.bpf import layout, programs
from mpproxy.dataplane.mbox.ebpf_maps import MboxMaps
from mpproxy.dataplane.verified_sources import sender_of

_NO_VALUE = bytes(16)  # Only a LISTED entry has a value, which is the key of its network's row.


class _List(IntEnum):
    """Mirrors `enum list` in kernel/verified_sources.h. All four lists are in one trie."""

    BLOCKS = 0  # Blocked at one site's pass-through ports.
    LISTED = 1  # One site's `passthrough.networks`.
    BLOCKS_ALL = 2  # Blocked at every site, and so dropped before the front end.
    TRUSTED = 3  # Trusted proxies, which are never dropped before the front end.


class PrefixMaps:
    """Keeps the map `prefixes` in step with the configuration and the blocklist."""

    def __init__(self, maps: MboxMaps) -> None:
        trie = maps.loaded.map("prefixes")
        self._maps = maps
        self._entries = programs.Entries(trie, trie.items())

    def sync(self, config: MboxConfig, live: Blocklist) -> None:
        """Writes the lists. `live` has the blocks made at run time. A dry run blocks nothing."""

        def blocked(listed: list[Blocked], site: str) -> list[Network]:
            targets = [*(entry.what for entry in listed), *live.targets(site)]
            return [] if config.dry_run else list(_networks(config, targets))

        everywhere = blocked(config.block, EVERY_SITE)
        trusted = config.trusted_proxies + config.proxy_protocol
        wanted = {layout.prefix(_List.TRUSTED, 0, network): _NO_VALUE for network in trusted}
        wanted |= {layout.prefix(_List.BLOCKS_ALL, 0, network): _NO_VALUE for network in everywhere}
        has_blocks = {}
        for number, site in config.numbered.items():
            if site.passthrough:
                has_blocks[number] = bool(
                    site_blocks := everywhere + blocked(site.block, site.host)
                )
                wanted |= {
                    layout.prefix(_List.BLOCKS, number, network): _NO_VALUE
                    for network in site_blocks
                }
                for network in site.passthrough.networks:
                    wanted[layout.prefix(_List.LISTED, number, network)] = sender_of(network).key
        self._entries.sync(wanted)
        self._maps.settings.blocks_all = bool(everywhere)
        for number, has_any in has_blocks.items():
            self._maps.sites[number].has_blocked = has_any


def _networks(config: MboxConfig, targets: Iterable[Network | int]) -> Iterator[Network]:
    """Yields the blocked networks. An AS number stands for its networks in the AS table."""
    asns = set()
    for target in targets:
        if isinstance(target, int):
            asns.add(target)
        else:
            yield target
    if asns and (table := config.as_table):
        yield from table.networks_of(asns)
