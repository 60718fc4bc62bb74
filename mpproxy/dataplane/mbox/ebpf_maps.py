"""Loads the mbox's programs, and fills in what its configuration fixes. Before any fork."""

import secrets
from collections.abc import Collection, Iterator
from enum import IntEnum
from ipaddress import ip_address
from typing import Any

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.config.values import parse_address
from mpproxy.core.base.addresses import Address
from mpproxy.core.base.keyed_hash import KeyedHash
from mpproxy.core.base.keys import TunnelKeys
from mpproxy.core.base.memory import Process
from mpproxy.core.base.units import SECOND, U32
from mpproxy.core.senders.port_map import LEASES
from mpproxy.core.senders.table import slots_for
from mpproxy.core.wire import ip
from mpproxy.dataplane.bpf import layout, programs
from mpproxy.dataplane.bpf.layout import NUMBER, RouteEntry, place
from mpproxy.dataplane.bpf.libbpf import Object, Unsupported
from mpproxy.state import temp_drops
from mpproxy.state.regions import ProtectedMemory

_KEPT = "rows", "activity", "slots", "links", "sites", "opened"
_MAPPED = "rows", "activity", "slots", "leases", "temp_drops"
_FLOWS = 65536
_MOST_PREFIXES = 1 << 22  # Only those that are there take memory.
_MOST_LISTENERS = 4096  # Addresses times ports. At any others, a blocked sender gets its 403.


class _MboxRole(IntEnum):
    FRONT = 0
    ORIGIN = 1
    CHM = 2
    LISTENER = 3
    BACK = 4  # Plus the link.


class MboxMaps(ProtectedMemory):
    """As a `Memory`, it takes the arrays that the programs need too from their maps."""

    loaded: Object
    salt: bytes

    def __init__(
        self, config: MboxConfig, before: "MboxMaps | None" = None, *, is_trial: bool = False
    ) -> None:
        """Raises `Unsupported`. After a reload, it has the memory that the workers have. A trial
        touches no other run's."""
        super().__init__()
        if any(site.tunnel and site.profile == "paper" for site in config.sites):
            raise Unsupported("the paper's profile runs only on NFQUEUE")
        self._config, links, routes = config, config.links(), list(_routes(config))
        flows = _FLOWS if any(site.passthrough for site in config.sites) else 1
        self._sizes = sizes = {
            "rows": config.site_room + config.senders.max,
            "activity": config.site_room + config.senders.max,
            "slots": slots_for(config.senders.max) // 2,
            "links": len(links),
            "sites": config.site_room,
            "opened": flows,
            "answered": flows,
            "alt_ingress": flows,
            "counters": len(links),
            "ciphers": len(links) * programs.PURPOSES,
            "leases": LEASES,
            "temp_drops": temp_drops.SLOTS,
            "routes": len(routes),
            "places": 2 * len(routes) + _MOST_LISTENERS,
            "prefixes": _MOST_PREFIXES,
        }
        if before:
            self.loaded = Object("mbox", sizes, {name: before.loaded.map(name) for name in _MAPPED})
            self.settings = self.loaded.map("settings").array(layout.MboxSettings)[0]
            layout.write(self.settings.salt, before.salt)
        else:
            self.loaded, self.settings = programs.load(
                "mbox",
                sizes,
                layout.MboxSettings,
                _KEPT,
                None if is_trial else self._fingerprint(config),
            )
        self.links = self.loaded.map("links").array(layout.LinkEntry)
        self.sites = self.loaded.map("sites").array(layout.SiteEntry)
        self.routes = self.loaded.map("routes").array(RouteEntry)
        for number, (route, places) in enumerate(routes):
            self.routes[number] = route
            for key in places:
                self.loaded.map("places").put(key, NUMBER.pack(number))
        self._listeners = programs.Entries(self.loaded.map("places"))
        self._set_up_senders()
        self._set_up_sites()
        self.by_chm = {_chm_of(sites): own for sites, own in zip(links, self.links, strict=True)}
        for chm in self.by_chm.keys() & before.by_chm.keys() if before else ():
            assert before
            self.by_chm[chm].link_state = before.by_chm[chm].link_state
            self.by_chm[chm].pair_numbers = before.by_chm[chm].pair_numbers

    def restamp(self, config: MboxConfig) -> None:
        """The rows now go by these settings, and are of use to a later run only with the same."""
        layout.write(self.settings.fingerprint, self._fingerprint(config))

    def _fingerprint(self, config: MboxConfig) -> bytes:
        # A row has its site's number, its tier and its AS.
        sites = [(n, s.host, s.tunnel and s.chm, s.premium) for n, s in config.numbered.items()]
        identity = sites, config.senders, config.asn_file and config.asn_file.path
        return programs.fingerprint_of("mbox", self._sizes, _KEPT, identity)

    def listen_at(self, addresses: Collection[Address]) -> None:
        """This machine's, which a listener on all of them has. What it only routes is not ours."""
        wanted = [
            place(_MboxRole.LISTENER, address.packed, ip.TCP, endpoint.port)
            for endpoint in self._config.endpoints
            for address in addresses
            if (own := ip_address(endpoint.host)) == address
            or (own.is_unspecified and own.version == address.version)
        ]
        self._listeners.become(dict.fromkeys(wanted[:_MOST_LISTENERS], 0))

    def array(self, name: str, item: Any, count: int, writers: Process) -> Any:
        if name in _MAPPED:
            return self.loaded.map(name).array(item, writers)
        return super().array(name, item, count, writers)

    def _set_up_senders(self) -> None:
        own, senders = self.settings, self._config.senders
        self.salt = bytes(own.salt) if any(own.salt) else secrets.token_bytes(16)
        layout.write(own.salt, self.salt)
        own.salts[:] = KeyedHash(self.salt).salts
        own.slot_mask = slots_for(senders.max) - 1
        for mask, width in zip(own.masks, (4, 16), strict=True):
            layout.write(mask, senders.prefix_lengths().sender_at(b"\xff" * width).key)

    def _set_up_sites(self) -> None:
        config = self._config
        for number, own in enumerate(self.sites):
            if not (site := config.numbered.get(number)) or not site.tunnel:
                own.link = U32
                continue
            own.lifetime_s = site.redirect.lifetime // SECOND
            own.asks_more = config.asks_more_than_a_redirect(site)
            own.lists = bool(site.passthrough and site.passthrough.networks)
        for number, sites in enumerate(config.links()):
            for index in sites:
                self.sites[index].link = number
            tunnel = next(iter(sites.values())).tunnel
            assert tunnel
            programs.install_keys(self.loaded, number, TunnelKeys(tunnel.key_file.value))


def _routes(config: MboxConfig) -> Iterator[tuple[RouteEntry, list[bytes]]]:
    """Each with the places that lead to it."""
    for link, sites in enumerate(config.links()):
        for number, site in sites.items():
            yield RouteEntry(link=link), [place(_MboxRole.CHM, site.chm.packed)]
            for origin in site.upstreams:
                packed, port = parse_address(origin.endpoint.host).packed, origin.endpoint.port
                yield (
                    RouteEntry(link=link),
                    [place(_MboxRole.ORIGIN, packed, p, port) for p in (ip.TCP, ip.UDP)],
                )
            for front, behind, service in site.passthrough_ports():
                route, ends = RouteEntry(site=number, link=link), (service.protocol, service.port)
                layout.write(route.front, layout.address(front.packed))
                layout.write(route.origin, layout.address(behind.packed))
                inward = place(_MboxRole.FRONT, front.packed, *ends)
                yield route, [inward, place(_MboxRole.BACK + link, behind.packed, *ends)]


def _chm_of(sites: dict[int, Site]) -> tuple[Address, bytes]:
    """With its key, on which the ports depend."""
    site = next(iter(sites.values()))
    assert site.tunnel
    return site.chm, site.tunnel.key_file.value
