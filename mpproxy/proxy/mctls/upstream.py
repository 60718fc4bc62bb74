"""The mbox's connections to the victim's end."""

import asyncio
import ssl

from mpproxy.core.senders.identity import SenderProfile
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.client_connection import ClientConnection
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.net import proxy_protocol
from mpproxy.net.channel import ConnectionFailed
from mpproxy.net.splice import splice
from mpproxy.proxy.pipeline import Pipeline
from mpproxy.proxy.upstream.origin_connection import OriginConnection
from mpproxy.proxy.upstream.routes import Route


async def connect_to_victim(
    route: Route, sender: SenderProfile, client: ClientInfo, tls: tuple[ssl.SSLContext, str] | None
) -> OriginConnection | None:
    """Connects to the first victim's end that is up. Returns None if none is.

    The connection is for this client alone, and begins with a PROXY header that gives its address.
    `tls` is the context and the server name, if TLS is wanted.
    """
    origins = route.origins
    loop = asyncio.get_running_loop()
    for backend in origins.in_order(loop.time()):
        upstream = None
        try:
            upstream = await backend.pool.connect(sender, route.connect_s)
            upstream.write(proxy_protocol.header_for(client.address))
            if tls:
                await upstream.start_tls(*tls, loop.time() + route.connect_s)
        except (OSError, ConnectionFailed) as error:
            if upstream:
                upstream.reset()
            origins.note_unreachable(backend, str(error) or "timed out", loop.time())
        else:
            origins.note_connected(backend)
            return upstream
    return None


async def forward_https(
    pipeline: Pipeline, vhost: HostMatch, connection: ClientConnection, client: ClientInfo
) -> None:
    """Forwards, unread, an ordinary HTTPS connection for which this mbox has no key.

    The gate at the victim's end does the challenge.
    """
    site = pipeline.sites.mctls[vhost.number]
    outcomes = pipeline.server.outcomes
    if site.gate.is_blocked(client) and pipeline.server.enforcer.is_enforcing:
        return outcomes.record(client, 0, "blocked", None, vhost)
    if not (sender := site.gate.unproved(client)).is_weak:
        connection.mark_proved()
    if not (upstream := await connect_to_victim(site.route, sender, client, None)):
        return outcomes.record(client, 0, "origin_down", None, vhost)
    outcomes.record(client, 0, "passed_on", None, vhost)
    connection.is_idle = False
    try:
        await splice(connection, upstream, site.route.stream_s)
        upstream.close(site.route.response_s)
    except BaseException:
        upstream.reset()
        raise
