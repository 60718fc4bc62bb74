"""Builds each route in one worker: its queue, its origins, its timeouts and its header edits."""

from dataclasses import dataclass, field

from mpproxy.config.schema.headers import HeaderEdits
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.numbering import health_name
from mpproxy.config.schema.routes import Destination
from mpproxy.config.schema.site import Site
from mpproxy.config.values import Origin
from mpproxy.core.base.units import SECOND
from mpproxy.core.senders.port_map import PortMap
from mpproxy.http.enforcer import Enforcer
from mpproxy.net.connection_set import ConnectionSet
from mpproxy.net.named_hosts import NamedHosts
from mpproxy.proxy.admission.queue import PoolQueue, PoolQueues
from mpproxy.proxy.row_client import RowClient
from mpproxy.proxy.upstream.balancer import Backend, Balancer
from mpproxy.proxy.upstream.header_edits import HeaderEditor
from mpproxy.proxy.upstream.policed_pool import PolicedPool
from mpproxy.proxy.upstream.pool import KeepalivePool
from mpproxy.state.origin_states import OriginStates


@dataclass(slots=True)
class Route:
    """Where some of one site's requests go, and how."""

    queue: PoolQueue | None  # None if the site's requests are not policed.
    scope: int  # The number under which its senders have their rows. See `Numbering`.
    origins: Balancer
    request_edits: HeaderEditor | None
    response_edits: dict[bytes, HeaderEditor]  # By the client's scheme, if there are any.
    connect_s: float
    response_s: float  # For the response to begin.
    stream_s: float  # For silence after that.
    client_s: float  # For the client to send, or to read.

    @property
    def is_overloaded(self) -> bool:
        return self.queue is not None and self.queue.admission.limits.is_full


@dataclass(frozen=True)
class RouteBuilder:
    """Makes routes. A site with a tunnel gets connections whose packets are policed."""

    worker: int
    queues: PoolQueues
    states: OriginStates
    connections: ConnectionSet
    row_client: RowClient
    ports: PortMap
    enforcer: Enforcer
    names: NamedHosts = field(default_factory=NamedHosts)

    def route(
        self,
        config: MboxConfig,
        site: Site,
        place: int,
        settings: Destination,
        origins: list[Origin],
    ) -> Route:
        """`settings` is the one at this `place` in the site's `destinations`."""
        numbering, limits = config.numbering, config.limits
        queue = None
        if "requests" in site.police:
            pool = numbering.pool_of(site, settings)
            queue = self.queues.for_pool(pool, limits.streams_per_sender)
        backends = [
            Backend(
                str(origin),
                self._connections(numbering.scopes[site.host], site, settings, origin),
                self.states.health[numbering.origins[health_name(site, place, origin)]],
                self.states.requests(numbering.origins[str(origin)]),
            )
            for origin in dict.fromkeys(origins)
        ]
        own = settings.timeouts
        timeouts_ns = own.connect, own.response, own.stream, limits.body_timeout
        return Route(
            queue,
            numbering.scope_of(site, settings),
            Balancer(site.host, settings, backends, self.worker),
            HeaderEditor(settings.request_headers) or None,
            _response_editors(site, settings.response_headers),
            *(timeout / SECOND for timeout in timeouts_ns),
        )

    def _connections(
        self, number: int, site: Site, settings: Destination, origin: Origin
    ) -> KeepalivePool:
        if not site.tunnel:
            endpoint = origin.endpoint
            named = None if origin.socket else self.names.get(endpoint.host, endpoint.port)
            return KeepalivePool(origin, settings.origin_tls, self.connections, named)
        return PolicedPool(
            origin,
            settings.origin_tls,
            self.connections,
            number,
            self.row_client,
            self.ports,
            paces=self.enforcer.is_enforcing,
        )


def _response_editors(site: Site, edits: HeaderEdits) -> dict[bytes, HeaderEditor]:
    secure = edits
    if site.hsts and "strict-transport-security" not in map(str.lower, (*edits.set, *edits.remove)):
        with_hsts = edits.set | {"Strict-Transport-Security": site.hsts.value}
        secure = edits.model_copy(update={"set": with_hsts})
    editors = {b"http": HeaderEditor(edits), b"https": HeaderEditor(secure)}
    return {scheme: editor for scheme, editor in editors.items() if editor}
