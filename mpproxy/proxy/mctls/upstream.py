"""The mbox's connections to the victim's end."""

import ssl

from mpproxy.core.senders.identity import SenderProfile
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.h1_connection import H1Connection
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.net import proxy_protocol
from mpproxy.net.connection import ConnectionFailed
from mpproxy.net.splice import splice
from mpproxy.proxy.pipeline import Pipeline
from mpproxy.proxy.upstream.pool import Upstream
from mpproxy.proxy.upstream.routes import Route


async def reach(
    route: Route, sender: SenderProfile, client: ClientInfo, tls: tuple[ssl.SSLContext, str] | None
) -> Upstream | None:
    """A connection for this client alone, to the first that is up."""
    origins, loop = route.origins, route.origins.loop
    for pool in origins.in_order(loop.time()):
        upstream = None
        try:
            upstream = await pool.connect(sender, route.connect_s)
            upstream.write(proxy_protocol.naming(client.address))
            if tls:
                await upstream.start_tls(*tls, loop.time() + route.connect_s)
        except (OSError, ConnectionFailed) as error:
            if upstream:
                upstream.reset()
            origins.failed(pool, str(error) or "timed out", loop.time())
        else:
            origins.worked(pool)
            return upstream
    return None


async def pass_on(
    pipeline: Pipeline, vhost: HostMatch, connection: H1Connection, client: ClientInfo
) -> None:
    """Ordinary HTTPS that we have no key for. The gate at the victim does the redirect."""
    site, outcomes = pipeline.sites.mctls[vhost.number], pipeline.server.outcomes
    if site.gate.is_blocked(client) and pipeline.server.enforcer.is_enforcing:
        return outcomes.record(client, 0, "blocked", None, vhost)
    if not (upstream := await reach(site.route, site.gate.unproved(client), client, None)):
        return outcomes.record(client, 0, "origin_down", None, vhost)
    outcomes.record(client, 0, "passed_on", None, vhost)
    connection.is_idle = False
    try:
        await splice(connection, upstream, site.route.stream_s)
        upstream.close(site.route.response_s)
    except BaseException:
        upstream.reset()
        raise
