"""Fills the longest-prefix-match trie in which the mbox's programs look up source addresses."""

from collections.abc import Iterable, Iterator
from enum import IntEnum

from mpproxy.config.schema.blocks import BlockEntries
from mpproxy.config.schema.match import Match
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.base.addresses import Network
from mpproxy.core.base.prefix_map import prefix_set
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

        def blocked(listed: BlockEntries, site: str) -> list[Network]:
            targets = [*listed.networks, *listed.asns.values(), *live.targets(site)]
            for match in listed.matches.values():
                targets += _targets_of(config, match)
            return [] if config.dry_run else list(_networks(config, targets))

        everywhere = blocked(config.block, EVERY_SITE)
        trusted = *config.trusted_proxies, *config.proxy_protocol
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


def _targets_of(config: MboxConfig, match: Match) -> list[Network | int]:
    """Returns what a match blocks whatever the request is."""
    if match.names_requests:
        return []
    listed = [*match.network, *(net for file in match.network_file for net in file.networks())]
    if not (match.asn and (match.network or match.network_file)):
        return [*listed, *match.asn]
    # Of two networks that overlap, the smaller is their intersection.
    in_ases = list(_networks(config, match.asn))
    pairs = (listed, prefix_set(in_ases)), (in_ases, prefix_set(listed))
    return [net for nets, other in pairs for net in nets if other.has_all_of(net)]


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
