"""The parts that a worker's connections share."""

import time
from functools import partial
from typing import NamedTuple

from mpproxy.config.schema.site import Site
from mpproxy.config.values import Origin
from mpproxy.core.base.prefix_map import network_set
from mpproxy.core.senders.blocklist import EVERY_SITE
from mpproxy.gate.gate import Gate
from mpproxy.gate.multipath import Witness
from mpproxy.http.client_address import Clients
from mpproxy.http.h1_connection import Connection
from mpproxy.http.replies import Reply
from mpproxy.http.server_context import Door
from mpproxy.http.virtual_hosts import Names, Visit
from mpproxy.proxy.admission.long_lived import OpenStreams
from mpproxy.proxy.admission.queue import Policing
from mpproxy.proxy.auto_ban import Shunning
from mpproxy.proxy.credentials import Common
from mpproxy.proxy.row_client import RowFinder
from mpproxy.proxy.upstream.exchange import Route
from mpproxy.proxy.upstream.policed_pool import TunnelledPool
from mpproxy.proxy.upstream.pool import Pool


class SiteParts(NamedTuple):
    gate: Gate
    policing: Policing | None
    route: Route
    enrols: bool


class Front(Door):
    def __init__(self, common: Common, finder: RowFinder, worker: int) -> None:
        config, shared = common.config, common.shared
        clients = Clients(config.senders.grouping(), ())
        super().__init__(config.limits, clients, (), 0, shared.connections, worker)
        self.common, self._shared, self.finder, self._worker = common, shared, finder, worker
        self.registry_desk = common.registry_desk
        self._policings: dict[int, Policing] = {}
        self._blocks = shared.blocks.read()
        self.access_log.tallies, self.access_log.last_refusals = (
            common.tallies,
            common.last_refusals,
        )
        shared.streams.forget(worker)
        self.arrange()

    def arrange(self) -> None:
        """By the settings in force. Requests in progress finish with the parts that they have."""
        config, shuns, log = self.common.config, self._shared.shuns, self.access_log
        self.set_limits(config.limits)
        self.is_dry = config.dry_run
        self.clients = Clients(config.senders.grouping(), config.trusted_proxies)
        self.balancers = network_set(config.proxy_protocol)
        log.set_rate(config.log.access_per_second)
        log.watcher = None
        if shuns and config.limits.shun_after and not self.is_dry:
            log.watcher = Shunning(shuns, config.limits).note
        self.names = Names(config.numbered)
        self.witness = Witness(config.multipath, config.secrets) if config.multipath else None
        self.sites = {number: self._site(number, site) for number, site in config.numbered.items()}
        #: The same for multi-context TLS. Their routes lead to the victim's end.
        self.middles = {
            number: self._site(number, site, in_contexts=True)
            for number, site in config.numbered.items()
            if site.victim_ends
        }

    def _site(self, number: int, site: Site, *, in_contexts: bool = False) -> SiteParts:
        config, is_pressed = self.common.config, partial(self._is_pressed, number)
        would = self.access_log.would if self.is_dry else None
        origins = site.victim_ends if in_contexts else site.origin
        return SiteParts(
            Gate(self.common, number, site, self.names, None if in_contexts else is_pressed, would),
            self._policing(number) if "requests" in site.police else None,
            Route.to(site, self._pools(number, site, origins), config.limits.body_timeout),
            config.enrols(site),
        )

    def _policing(self, number: int) -> Policing:
        shared, worker, most = (
            self._shared,
            self._worker,
            self.common.config.limits.streams_per_sender,
        )
        if not (policing := self._policings.get(number)):
            streams = OpenStreams(shared.streams, worker, most)
            policing = Policing(number, shared, self.finder, worker, self.common.poke, streams)
            self._policings[number] = policing
        policing.streams.most, policing.is_dry = most, self.is_dry
        return policing

    def on_poke(self) -> None:
        """Another worker has left a place at an origin for a request of ours, or there is news."""
        for policing in self._policings.values():
            if not policing.queue.is_idle:
                policing.queue.pump(self.streams.loop.time())
        if (blocks := self._shared.blocks.read()) is not self._blocks:
            self._blocks = blocks
            self._cut_the_blocked()

    def _cut_the_blocked(self) -> None:
        """An upload or a stream makes no further request, at which it would be refused."""
        as_table = self.common.config.as_table
        for stream in list(self.streams.open) if not self.is_dry else ():
            if isinstance(stream, Connection) and not stream.is_idle and (peer := stream.peer):
                asn = as_table(peer.address) if as_table else 0
                if not peer.trusted and self._blocks.has_address(EVERY_SITE, peer.address, asn):
                    stream.reset()

    def note_trouble(self, visit: Visit, reply: Reply | None, status: int) -> None:
        """Takes in what an exchange that went wrong says about the site."""
        if reply and reply.reason == "origin_insists":
            remedy = "make the name that it wants the site's host, and the present host an alias"
            self.complain("the origin redirects to an alias", site=visit.site.host, remedy=remedy)
        elif (reply.status if reply else status) in (502, 503, 504):
            self._shared.pressure.press(visit.number, time.monotonic_ns())

    def _is_pressed(self, site: int) -> bool:
        return self._shared.pressure.is_on(site, time.monotonic_ns())

    def on_full(self) -> None:
        self._shared.pressure.press_all(time.monotonic_ns())
        self.complain(
            "the mbox is full of connections",
            remedy="if they are wanted, raise limits.connections and `ulimit -Hn`",
        )

    def _pools(self, number: int, site: Site, origins: list[Origin]) -> list[Pool]:
        if not site.tunnel:
            return [Pool(number, site, origin, self.streams) for origin in origins]
        ports, paces = self._shared.ports, not self.is_dry
        return [
            TunnelledPool(number, site, origin, self.streams, self.finder, ports, paces=paces)
            for origin in origins
        ]
