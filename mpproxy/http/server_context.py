"""What one process's HTTP connections share, whatever is served over them."""

import time
from collections.abc import Iterable
from typing import Any

import structlog

from mpproxy.config.schema.limits import Limits
from mpproxy.core.base.prefix_map import Network, network_set
from mpproxy.core.base.units import SECOND
from mpproxy.http.access_log import AccessLog
from mpproxy.http.client_address import Clients
from mpproxy.net.connection_limiter import Seats
from mpproxy.net.connection_set import Streams
from mpproxy.state.sender_counters import Census

_COMPLAINT_GAP_S = 30.0


class Door:
    def __init__(
        self,
        limits: Limits,
        clients: Clients,
        balancers: Iterable[Network],
        access_per_second: int,
        connections: Census,
        worker: int,
    ) -> None:
        self.draining = self.is_dry = False
        self.refusing = 0
        self.streams = Streams()
        self.clients = clients
        self.balancers = network_set(balancers)
        self.seats = Seats(limits, connections, worker, self.on_full)
        self.access_log = AccessLog(access_per_second, worker)
        self._complained_at: dict[str, float] = {}
        self.set_limits(limits)

    def set_limits(self, limits: Limits) -> None:
        self.seats.limits = limits
        self.header_bytes = limits.header_size
        self.header_s = limits.header_timeout / SECOND
        self.body_s = limits.body_timeout / SECOND
        self.idle_s = limits.idle_timeout / SECOND
        self.drain_s = limits.drain_timeout / SECOND

    def complain(self, event: str, **details: Any) -> None:
        """Logs what a stranger could make happen without end, and so only now and then."""
        now = time.monotonic()
        if now - self._complained_at.get(event, -_COMPLAINT_GAP_S) >= _COMPLAINT_GAP_S:
            self._complained_at[event] = now
            structlog.get_logger().warning(event, **details)

    def on_full(self) -> None:
        self.complain("full of connections")
