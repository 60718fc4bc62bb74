"""The parts that a worker's connections share."""

import time
from functools import partial
from typing import NamedTuple

from mpproxy.config.schema.site import Site
from mpproxy.config.values import Origin
from mpproxy.core.base.prefix_map import prefix_set
from mpproxy.core.senders.blocklist import EVERY_SITE
from mpproxy.gate.gate import Gate
from mpproxy.gate.multipath import Attester
from mpproxy.http.client_address import ClientResolver
from mpproxy.http.h1_connection import H1Connection
from mpproxy.http.replies import Reply
from mpproxy.http.server_context import ServerContext
from mpproxy.http.virtual_hosts import HostMatch, VirtualHosts
from mpproxy.proxy.admission.long_lived import LongLivedRequests
from mpproxy.proxy.admission.queue import SiteQueue
from mpproxy.proxy.auto_ban import AutoBan
from mpproxy.proxy.credentials import Common
from mpproxy.proxy.row_client import RowClient
from mpproxy.proxy.upstream.exchange import Route
from mpproxy.proxy.upstream.policed_pool import PolicedPool
from mpproxy.proxy.upstream.pool import Pool


class SiteRuntime(NamedTuple):
    gate: Gate
    site_queue: SiteQueue | None
    route: Route
    enrols: bool


class Front(ServerContext):
    def __init__(self, common: Common, row_client: RowClient, worker: int) -> None:
        config, shared = common.config, common.shared
        clients = ClientResolver(config.senders.prefix_lengths(), ())
        super().__init__(config.limits, clients, (), 0, shared.connections, worker)
        self.common, self._shared, self.row_client, self._worker = (
            common,
            shared,
            row_client,
            worker,
        )
        self.registration_endpoint = common.registration_endpoint
        self._site_queues: dict[int, SiteQueue] = {}
        self._blocks = shared.blocks.read()
        self.access_log.tallies, self.access_log.last_refusals = (
            common.tallies,
            common.last_refusals,
        )
        shared.streams.forget(worker)
        self.arrange()

    def arrange(self) -> None:
        """By the settings in force. Requests in progress finish with the parts that they have."""
        config, temp_drops, log = self.common.config, self._shared.temp_drops, self.access_log
        self.set_limits(config.limits)
        self.is_dry = config.dry_run
        self.clients = ClientResolver(config.senders.prefix_lengths(), config.trusted_proxies)
        self.balancers = prefix_set(config.proxy_protocol)
        log.set_rate(config.log.access_per_second)
        log.watcher = None
        if temp_drops and config.limits.shun_after and not self.is_dry:
            log.watcher = AutoBan(temp_drops, config.limits).note
        self.names = VirtualHosts(config.numbered)
        self.attester = Attester(config.multipath, config.secrets) if config.multipath else None
        self.sites = {number: self._site(number, site) for number, site in config.numbered.items()}
        #: The same for multi-context TLS. Their routes lead to the victim's end.
        self.middles = {
            number: self._site(number, site, in_contexts=True)
            for number, site in config.numbered.items()
            if site.victim_ends
        }

    def _site(self, number: int, site: Site, *, in_contexts: bool = False) -> SiteRuntime:
        config, is_pressed = self.common.config, partial(self._is_pressed, number)
        would = self.access_log.would if self.is_dry else None
        origins = site.victim_ends if in_contexts else site.origin
        return SiteRuntime(
            Gate(self.common, number, site, self.names, None if in_contexts else is_pressed, would),
            self._site_queue(number) if "requests" in site.police else None,
            Route.to(site, self._pools(number, site, origins), config.limits.body_timeout),
            config.enrols(site),
        )

    def _site_queue(self, number: int) -> SiteQueue:
        shared, worker, most = (
            self._shared,
            self._worker,
            self.common.config.limits.streams_per_sender,
        )
        if not (site_queue := self._site_queues.get(number)):
            streams = LongLivedRequests(shared.streams, worker, most)
            site_queue = SiteQueue(
                number, shared, self.row_client, worker, self.common.wake, streams
            )
            self._site_queues[number] = site_queue
        site_queue.streams.most, site_queue.is_dry = most, self.is_dry
        return site_queue

    def on_poke(self) -> None:
        """Another worker has left a place at an origin for a request of ours, or there is news."""
        for site_queue in self._site_queues.values():
            if not site_queue.queue.is_idle:
                site_queue.queue.dispatch(self.connections.loop.time())
        if (blocks := self._shared.blocks.read()) is not self._blocks:
            self._blocks = blocks
            self._cut_the_blocked()

    def _cut_the_blocked(self) -> None:
        """An upload or a stream makes no further request, at which it would be refused."""
        as_table = self.common.config.as_table
        for connection in list(self.connections.open) if not self.is_dry else ():
            if (
                isinstance(connection, H1Connection)
                and not connection.is_idle
                and (peer := connection.peer)
            ):
                asn = as_table(peer.address) if as_table else 0
                if not peer.trusted and self._blocks.has_address(EVERY_SITE, peer.address, asn):
                    connection.reset()

    def note_trouble(self, vhost: HostMatch, reply: Reply | None, status: int) -> None:
        """Takes in what an exchange that went wrong says about the site."""
        if reply and reply.reason == "origin_insists":
            remedy = "make the name that it wants the site's host, and the present host an alias"
            self.log_throttled(
                "the origin redirects to an alias", site=vhost.site.host, remedy=remedy
            )
        elif (reply.status if reply else status) in (502, 503, 504):
            self._shared.pressure.press(vhost.number, time.monotonic_ns())

    def _is_pressed(self, site: int) -> bool:
        return self._shared.pressure.is_on(site, time.monotonic_ns())

    def on_full(self) -> None:
        self._shared.pressure.press_all(time.monotonic_ns())
        self.log_throttled(
            "the mbox is full of connections",
            remedy="if they are wanted, raise limits.connections and `ulimit -Hn`",
        )

    def _pools(self, number: int, site: Site, origins: list[Origin]) -> list[Pool]:
        if not site.tunnel:
            return [Pool(number, site, origin, self.connections) for origin in origins]
        ports, paces = self._shared.ports, not self.is_dry
        return [
            PolicedPool(number, site, origin, self.connections, self.row_client, ports, paces=paces)
            for origin in origins
        ]
