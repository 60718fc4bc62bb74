"""The networks that the mbox's programs look sources up in."""

from collections.abc import Iterable, Iterator
from enum import IntEnum

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.policy import Blocked
from mpproxy.core.base.addresses import Network
from mpproxy.core.senders.blocklist import EVERY_SITE, Blocklist
from mpproxy.dataplane.bpf import layout, programs
from mpproxy.dataplane.mbox.ebpf_maps import MboxMaps
from mpproxy.dataplane.verified_sources import sender_of

_NOTHING = bytes(16)


class _List(IntEnum):
    BLOCKS = 0
    LISTED = 1
    BLOCKS_ALL = 2
    TRUSTED = 3


class PrefixMaps:
    def __init__(self, maps: MboxMaps) -> None:
        trie = maps.loaded.map("prefixes")
        self._maps, self._entries = maps, programs.Entries(trie, trie.items())

    def become(self, config: MboxConfig, live: Blocklist) -> None:
        def blocked(listed: list[Blocked], site: str) -> list[Network]:
            targets = [*(entry.what for entry in listed), *live.targets(site)]
            return [] if config.dry_run else list(_networks(config, targets))

        everywhere = blocked(config.block, EVERY_SITE)
        trusted = config.trusted_proxies + config.proxy_protocol
        wanted = {layout.prefix(_List.TRUSTED, 0, network): _NOTHING for network in trusted}
        wanted |= {layout.prefix(_List.BLOCKS_ALL, 0, network): _NOTHING for network in everywhere}
        has_blocks = {}
        for number, site in config.numbered.items():
            if site.passthrough:
                has_blocks[number] = bool(own := everywhere + blocked(site.block, site.host))
                wanted |= {
                    layout.prefix(_List.BLOCKS, number, network): _NOTHING for network in own
                }
                for network in site.passthrough.networks:
                    wanted[layout.prefix(_List.LISTED, number, network)] = sender_of(network).key
        self._entries.become(wanted)
        self._maps.settings.blocks_all = bool(everywhere)
        for number, has_any in has_blocks.items():
            self._maps.sites[number].blocks = has_any


def _networks(config: MboxConfig, targets: Iterable[Network | int]) -> Iterator[Network]:
    asns = set()
    for target in targets:
        if isinstance(target, int):
            asns.add(target)
        else:
            yield target
    if asns and (table := config.as_table):
        yield from table.networks_of(asns)
