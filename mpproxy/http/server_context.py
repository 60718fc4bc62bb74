"""What one process's HTTP connections share, whatever is served over them."""

import time
from collections.abc import Iterable
from typing import Any

import structlog

from mpproxy.config.schema.limits import Limits
from mpproxy.core.base.addresses import Network
from mpproxy.core.base.prefix_map import prefix_set
from mpproxy.core.base.units import SECOND
from mpproxy.http.access_log import AccessLog
from mpproxy.http.client_address import ClientResolver
from mpproxy.net.connection_limiter import ConnectionLimiter
from mpproxy.net.connection_set import ConnectionSet
from mpproxy.state.sender_counters import PerSenderCounters

_COMPLAINT_GAP_S = 30.0


class ServerContext:
    def __init__(
        self,
        limits: Limits,
        clients: ClientResolver,
        balancers: Iterable[Network],
        access_per_second: int,
        connections: PerSenderCounters,
        worker: int,
    ) -> None:
        self.draining = self.is_dry = False
        self.refusing = 0
        self.connections = ConnectionSet()
        self.clients = clients
        self.balancers = prefix_set(balancers)
        self.limiter = ConnectionLimiter(limits, connections, worker, self.on_full)
        self.access_log = AccessLog(access_per_second, worker)
        self._logged_at: dict[str, float] = {}
        self.set_limits(limits)

    def set_limits(self, limits: Limits) -> None:
        self.limiter.limits = limits
        self.header_bytes = limits.header_size
        self.header_s = limits.header_timeout / SECOND
        self.body_s = limits.body_timeout / SECOND
        self.idle_s = limits.idle_timeout / SECOND
        self.drain_s = limits.drain_timeout / SECOND

    def log_throttled(self, event: str, **details: Any) -> None:
        """Logs what a stranger could make happen without end, and so only now and then."""
        now = time.monotonic()
        if now - self._logged_at.get(event, -_COMPLAINT_GAP_S) >= _COMPLAINT_GAP_S:
            self._logged_at[event] = now
            structlog.get_logger().warning(event, **details)

    def on_full(self) -> None:
        self.log_throttled("full of connections")
