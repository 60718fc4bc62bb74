"""The mbox's connections to the victim's end."""

import ssl

from mpproxy.core.senders.identity import Standing
from mpproxy.http.client_address import Client
from mpproxy.http.h1_connection import Connection
from mpproxy.http.virtual_hosts import Visit
from mpproxy.net import proxy_protocol
from mpproxy.net.connection import Broken
from mpproxy.net.splice import splice
from mpproxy.proxy.sites import Front
from mpproxy.proxy.upstream.exchange import Route
from mpproxy.proxy.upstream.pool import Upstream


async def reach(
    route: Route, who: Standing, client: Client, tls: tuple[ssl.SSLContext, str] | None
) -> Upstream | None:
    """A connection for this client alone, to the first that is up."""
    origins, loop = route.origins, route.origins.loop
    for pool in origins.in_order(loop.time()):
        upstream = None
        try:
            upstream = await pool.connect(who, route.connect_s)
            upstream.write(proxy_protocol.naming(client.address))
            if tls:
                await upstream.start_tls(*tls, loop.time() + route.connect_s)
        except (OSError, Broken) as error:
            if upstream:
                upstream.reset()
            origins.failed(pool, str(error) or "timed out", loop.time())
        else:
            origins.worked(pool)
            return upstream
    return None


async def pass_on(front: Front, visit: Visit, connection: Connection, client: Client) -> None:
    """Ordinary HTTPS that we have no key for. The gate at the victim does the redirect."""
    site = front.middles[visit.number]
    if not (who := site.gate.unproved(client)):
        return front.access_log.record(client, 0, "blocked", None, visit)
    if not (upstream := await reach(site.route, who, client, None)):
        return front.access_log.record(client, 0, "origin_down", None, visit)
    front.access_log.record(client, 0, "passed_on", None, visit)
    connection.is_idle = False
    try:
        await splice(connection, upstream, site.route.stream_s)
        upstream.close(site.route.response_s)
    except BaseException:
        upstream.reset()
        raise
