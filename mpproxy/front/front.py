"""The parts that a worker's connections share."""

import time
from typing import Any

import structlog

from mpproxy.config.mbox import MboxConfig
from mpproxy.config.site import Site
from mpproxy.core.networks import network_set
from mpproxy.core.shared import Shared
from mpproxy.core.units import SECOND
from mpproxy.front.access_log import AccessLog
from mpproxy.front.clients import Clients
from mpproxy.front.gate import Gate
from mpproxy.front.names import Names, Visit
from mpproxy.front.relay import Route
from mpproxy.front.replies import Reply
from mpproxy.front.rows import RowFinder
from mpproxy.front.seats import Seats
from mpproxy.front.streams import Streams
from mpproxy.front.tunnelled import TunnelledPool
from mpproxy.front.upstream import Pool

_COMPLAINT_GAP_S = 30.0


class Front:
    def __init__(self, config: MboxConfig, shared: Shared, finder: RowFinder, worker: int) -> None:
        self._shared, self._finder, limits = shared, finder, config.limits
        self.header_bytes = limits.header_size
        self.header_s = limits.header_timeout / SECOND
        self.body_s = limits.body_timeout / SECOND
        self.idle_s = limits.idle_timeout / SECOND
        self.draining = False
        self.refusing = 0
        self.streams = Streams()
        self.clients = Clients(config)
        self.balancers = network_set(config.proxy_protocol)
        self.names = Names(config.sites)
        self.gate = Gate(config, self.names, self._is_pressed)
        self.seats = Seats(limits, shared.connections, worker, self._on_full)
        self.access_log = AccessLog(config.log.access_per_second)
        self.routes = [
            Route.to(site, self._pools(number, site), limits.body_timeout)
            for number, site in enumerate(config.sites)
        ]
        self._complained_at: dict[str, float] = {}

    def note_trouble(self, visit: Visit, reply: Reply | None, status: int) -> None:
        """Takes in what an exchange that went wrong says about the site."""
        if reply and reply.reason == "origin_insists":
            remedy = "make the name that it wants the site's host, and the present host an alias"
            self.complain("the origin redirects to an alias", site=visit.site.host, remedy=remedy)
        elif (reply.status if reply else status) in (502, 503, 504):
            self._shared.pressure.press(visit.number, time.monotonic_ns())

    def complain(self, event: str, **details: Any) -> None:
        """Logs what a stranger could make happen without end, and so only now and then."""
        now = time.monotonic()
        if now - self._complained_at.get(event, -_COMPLAINT_GAP_S) >= _COMPLAINT_GAP_S:
            self._complained_at[event] = now
            structlog.get_logger().warning(event, **details)

    def _is_pressed(self, site: int) -> bool:
        return self._shared.pressure.is_on(site, time.monotonic_ns())

    def _on_full(self) -> None:
        self._shared.pressure.press_all(time.monotonic_ns())
        self.complain(
            "the mbox is full of connections",
            remedy="if they are wanted, raise limits.connections and `ulimit -Hn`",
        )

    def _pools(self, number: int, site: Site) -> list[Pool]:
        return [
            TunnelledPool(number, site, origin, self.streams, self._finder, self._shared.ports)
            if site.tunnel
            else Pool(number, site, origin, self.streams)
            for origin in site.origin
        ]
