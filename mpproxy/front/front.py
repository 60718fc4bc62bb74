"""The parts that a worker's connections share."""

import time
from functools import partial
from typing import NamedTuple

from mpproxy.config.site import Site
from mpproxy.config.values import Origin
from mpproxy.front.clients import Clients
from mpproxy.front.common import Common
from mpproxy.front.door import Door
from mpproxy.front.gate import Gate
from mpproxy.front.leg import Route
from mpproxy.front.multipath import Witness
from mpproxy.front.names import Names, Visit
from mpproxy.front.open_streams import OpenStreams
from mpproxy.front.policing import Policing
from mpproxy.front.replies import Reply
from mpproxy.front.rows import RowFinder
from mpproxy.front.shunning import Shunning
from mpproxy.front.tunnelled import TunnelledPool
from mpproxy.front.upstream import Pool


class SiteParts(NamedTuple):
    gate: Gate
    policing: Policing | None
    route: Route
    enrols: bool


class Front(Door):
    def __init__(self, common: Common, finder: RowFinder, worker: int) -> None:
        config, shared = common.config, common.shared
        super().__init__(
            config.limits,
            Clients(config.senders.grouping(), config.trusted_proxies),
            config.proxy_protocol,
            config.log.access_per_second,
            shared.connections,
            worker,
        )
        self.common, self._shared, self.finder = common, shared, finder
        if shared.shuns and config.limits.shun_after:
            self.access_log.watcher = Shunning(shared.shuns, config.limits).note
        self.names = Names(config.sites)
        self.witness = Witness(config.multipath, config.secrets) if config.multipath else None
        self.registry_desk = common.registry_desk
        shared.streams.forget(worker)
        self.sites = [self._site(common, number, worker) for number in range(len(config.sites))]
        #: The same for multi-context TLS, by the site's number. Their routes lead to the victim.
        self.middles = {number: self._middle(common, number) for number in common.middles}

    def _middle(self, common: Common, number: int) -> SiteParts:
        site = common.config.sites[number]
        pools = self._pools(number, site, site.victim_ends)
        return self.sites[number]._replace(
            gate=Gate(common, number, self.names, None),
            route=Route.to(site, pools, common.config.limits.body_timeout),
        )

    def _site(self, common: Common, number: int, worker: int) -> SiteParts:
        config, site, policing = common.config, common.config.sites[number], None
        if "requests" in site.police:
            streams = OpenStreams(self._shared.streams, worker, config.limits.streams_per_sender)
            policing = Policing(number, self._shared, self.finder, worker, common.poke, streams)
        is_pressed = partial(self._is_pressed, number)
        return SiteParts(
            Gate(common, number, self.names, is_pressed),
            policing,
            Route.to(site, self._pools(number, site, site.origin), config.limits.body_timeout),
            config.enrols(site),
        )

    def on_poke(self) -> None:
        """Another worker has left a place at an origin for one of our requests."""
        for site in self.sites:
            if site.policing and not site.policing.queue.is_idle:
                site.policing.queue.pump(self.streams.loop.time())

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
        return [
            TunnelledPool(number, site, origin, self.streams, self.finder, self._shared.ports)
            if site.tunnel
            else Pool(number, site, origin, self.streams)
            for origin in origins
        ]
