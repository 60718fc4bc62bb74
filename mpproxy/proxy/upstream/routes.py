"""Builds each site's route in one worker: its pools of connections, and its timeouts."""

from dataclasses import dataclass

from mpproxy.config.schema.limits import Limits
from mpproxy.config.schema.site import Site
from mpproxy.config.values import Origin
from mpproxy.core.base.units import SECOND
from mpproxy.core.senders.port_map import PortMap
from mpproxy.http.enforcer import Enforcer
from mpproxy.net.connection_set import ConnectionSet
from mpproxy.proxy.row_client import RowClient
from mpproxy.proxy.upstream.failover import Failover
from mpproxy.proxy.upstream.policed_pool import PolicedPool
from mpproxy.proxy.upstream.pool import Pool


@dataclass(slots=True)
class Route:
    """One site's origins, and its timeouts."""

    origins: Failover
    connect_s: float
    response_s: float  # For the response to begin.
    stream_s: float  # For silence after that.
    client_s: float  # For the client to send, or to read.


@dataclass(frozen=True)
class RouteBuilder:
    """Makes routes. A site with a tunnel gets pools whose packets are policed."""

    connections: ConnectionSet
    row_client: RowClient
    ports: PortMap
    enforcer: Enforcer

    def route(self, number: int, site: Site, origins: list[Origin], limits: Limits) -> Route:
        pools = [self._pool(number, site, origin) for origin in origins]
        own = site.timeouts
        timeouts_ns = own.connect, own.response, own.stream, limits.body_timeout
        return Route(Failover(site.host, pools), *(timeout / SECOND for timeout in timeouts_ns))

    def _pool(self, number: int, site: Site, origin: Origin) -> Pool:
        if not site.tunnel:
            return Pool(number, site, origin, self.connections)
        paces = self.enforcer.is_enforcing
        return PolicedPool(
            number, site, origin, self.connections, self.row_client, self.ports, paces=paces
        )
