"""Loads the mbox's programs, and fills in what its configuration fixes. Before any fork."""

import secrets
from collections.abc import Collection, Iterator
from enum import IntEnum
from ipaddress import ip_address
from typing import Any

from mpproxy.config.mbox import MboxConfig
from mpproxy.config.policy import Blocked
from mpproxy.config.values import parse_address
from mpproxy.core import ip, shuns
from mpproxy.core.keys import TunnelKeys
from mpproxy.core.memory import Memory
from mpproxy.core.networks import Network
from mpproxy.core.ports import LEASES
from mpproxy.core.scatter import Scatter
from mpproxy.core.senders import Address
from mpproxy.core.table import slots_for
from mpproxy.core.units import SECOND, U32
from mpproxy.packets.ebpf import layout, programs
from mpproxy.packets.ebpf.layout import NUMBER, Route, place
from mpproxy.packets.roster import sender_of

_KEPT = "rows", "slots", "links", "sites", "opened"
_FLOWS = 65536
_MOST_LISTENERS = 4096  # Addresses times ports. At any others, a blocked sender gets its 403.


class _Role(IntEnum):
    FRONT = 0
    ORIGIN = 1
    CHM = 2
    LISTENER = 3
    BACK = 4  # Plus the link.


class _List(IntEnum):
    BLOCKS = 0
    LISTED = 1
    BLOCKS_ALL = 2
    TRUSTED = 3


class MboxMaps(Memory):
    def __init__(self, config: MboxConfig) -> None:
        """Raises `Unsupported`."""
        self._config, links = config, config.links()
        routes, prefixes = list(self._routes()), dict(self._prefixes())
        flows = _FLOWS if any(site.passthrough for site in config.sites) else 1
        sizes = {
            "rows": len(config.sites) + config.senders.max,
            "slots": slots_for(config.senders.max) // 2,
            "links": len(links),
            "sites": len(config.sites),
            "opened": flows,
            "answered": flows,
            "side_doors": flows,
            "tallies": len(links),
            "ciphers": len(links) * programs.PURPOSES,
            "leases": LEASES,
            "shuns": shuns.SLOTS,
            "routes": len(routes),
            "places": 2 * len(routes) + _MOST_LISTENERS,
            "prefixes": len(prefixes) + 1,
        }
        # A row has its site's number, its tier and its AS.
        sites = [(site.host, site.tunnel and site.chm, site.premium) for site in config.sites]
        identity = sites, config.senders, config.asn_file
        self.loaded, self.settings = programs.load(
            "mbox", sizes, layout.MboxSettings, _KEPT, identity
        )
        self.links = self.loaded.map("links").array(layout.Link)
        self.sites = self.loaded.map("sites").array(layout.Site)
        self.routes = self.loaded.map("routes").array(Route)
        for number, (route, places) in enumerate(routes):
            self.routes[number] = route
            for key in places:
                self.loaded.map("places").put(key, NUMBER.pack(number))
        self._listeners = programs.Entries(self.loaded.map("places"))
        trie = self.loaded.map("prefixes")
        for key, value in prefixes.items():
            trie.put(key, value)
        self._set_up_senders()
        self._set_up_sites()

    def listen_at(self, addresses: Collection[Address]) -> None:
        """This machine's, which a listener on all of them has. What it only routes is not ours."""
        wanted = [
            place(_Role.LISTENER, address.packed, ip.TCP, endpoint.port)
            for endpoint in self._config.endpoints
            for address in addresses
            if (own := ip_address(endpoint.host)) == address
            or (own.is_unspecified and own.version == address.version)
        ]
        self._listeners.become(dict.fromkeys(wanted[:_MOST_LISTENERS], 0))

    def array(self, name: str, item: Any, count: int) -> Any:
        return self.loaded.map(name).array(item)

    def _set_up_senders(self) -> None:
        own, senders = self.settings, self._config.senders
        self.salt = bytes(own.salt) if any(own.salt) else secrets.token_bytes(16)
        layout.write(own.salt, self.salt)
        own.salts[:] = Scatter(self.salt).salts
        own.slot_mask, own.blocks_all = slots_for(senders.max) - 1, bool(self._config.block)
        for mask, width in zip(own.masks, (4, 16), strict=True):
            layout.write(mask, senders.grouping().sender_at(b"\xff" * width).key)

    def _set_up_sites(self) -> None:
        config = self._config
        for site, own in zip(config.sites, self.sites, strict=True):
            own.lifetime_s = site.redirect.lifetime // SECOND
            own.asks_more = config.asks_more_than_a_redirect(site)
            own.blocks = bool(config.block or site.block)
            own.lists = bool(site.passthrough and site.passthrough.networks)
            if not site.tunnel:
                own.link = U32
        for number, sites in enumerate(config.links()):
            for index in sites:
                self.sites[index].link = number
            tunnel = next(iter(sites.values())).tunnel
            assert tunnel
            programs.install_keys(self.loaded, number, TunnelKeys(tunnel.key_file.value))

    def _routes(self) -> Iterator[tuple[Route, list[bytes]]]:
        """Each with the places that lead to it."""
        for link, sites in enumerate(self._config.links()):
            for number, site in sites.items():
                yield Route(link=link), [place(_Role.CHM, site.chm.packed)]
                for origin in site.upstreams:
                    packed, port = parse_address(origin.endpoint.host).packed, origin.endpoint.port
                    yield (
                        Route(link=link),
                        [place(_Role.ORIGIN, packed, p, port) for p in (ip.TCP, ip.UDP)],
                    )
                for front, behind, service in site.passages():
                    route, ends = Route(site=number, link=link), (service.protocol, service.port)
                    layout.write(route.front, layout.address(front.packed))
                    layout.write(route.origin, layout.address(behind.packed))
                    inward = place(_Role.FRONT, front.packed, *ends)
                    yield route, [inward, place(_Role.BACK + link, behind.packed, *ends)]

    def _prefixes(self) -> Iterator[tuple[bytes, bytes]]:
        config, nothing = self._config, bytes(16)
        everywhere = self._networks(config.block)
        yield from ((layout.prefix(_List.BLOCKS_ALL, 0, each), nothing) for each in everywhere)
        for network in config.trusted_proxies + config.proxy_protocol:
            yield layout.prefix(_List.TRUSTED, 0, network), nothing
        for number, site in enumerate(config.sites):
            if site.passthrough:
                for network in everywhere + self._networks(site.block):
                    yield layout.prefix(_List.BLOCKS, number, network), nothing
                for network in site.passthrough.networks:
                    yield layout.prefix(_List.LISTED, number, network), sender_of(network).key

    def _networks(self, blocked: list[Blocked]) -> list[Network]:
        networks = [entry.what for entry in blocked if not isinstance(entry.what, int)]
        asns = {entry.what for entry in blocked if isinstance(entry.what, int)}
        if asns and (table := self._config.as_table):
            networks += table.networks_of(asns)
        return networks
