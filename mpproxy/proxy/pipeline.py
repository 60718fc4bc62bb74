"""One request, from its parsed head to its line in the log: the gate, admission, the relay."""

import time
from dataclasses import replace
from typing import Protocol

from mpproxy.config.schema.registration import REGISTRATION_PATH
from mpproxy.config.values import USUAL_PORTS, Service
from mpproxy.gate.cross_origin import cors_redirect
from mpproxy.gate.gate import Allow
from mpproxy.gate.multipath import ATTESTATION_PATH
from mpproxy.gate.token_carriers import path_of
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.h1_body import Body
from mpproxy.http.h1_parser import Request
from mpproxy.http.replies import Reply, error_response
from mpproxy.http.responding import CLIENT_FAULTS, body_of, respond
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.net.connection import BufferedConnection, ConnectionFailed
from mpproxy.proxy.admission.permit import UNPOLICED, Permit, PolicedPermit
from mpproxy.proxy.sites import Front, SiteRuntime
from mpproxy.proxy.upstream.h1_exchange import H1Exchange
from mpproxy.proxy.upstream.header_rewriter import HeaderRewriter


class UpstreamCall(Protocol):
    """What takes an origin's time."""

    status: int

    async def run(self, permit: Permit) -> Reply | None: ...


async def answer(
    front: Front, connection: BufferedConnection, request: Request, peer: ClientInfo
) -> bool:
    """A `RequestHandler`."""
    began, now_s = connection.loop.time(), int(time.time())
    client = front.clients.behind(peer, request) if peer.trusted else peer
    body, vhost = body_of(connection, request), front.names.match(request.authority)
    verdict: Allow | Reply
    # These two are for this very mbox, by whatever name it was reached.
    if front.attester and request.target.startswith(ATTESTATION_PATH):
        verdict = front.attester.answer(request, client, now_s)
    elif front.registration_endpoint and request.target == REGISTRATION_PATH:
        body = Body(connection, request.length, chunk=False)
        verdict = await front.registration_endpoint.receive(connection, request, body, client)
    elif vhost:
        site = front.sites[vhost.number]
        verdict = site.gate.judge(request, vhost, client, now_s)
        if isinstance(verdict, Allow):
            if site.enrols and (sender := site.gate.address_of(verdict, client)):
                await front.row_client.find(vhost.number, sender)
            if client.is_vouched_for:
                site, vhost = site._replace(site_queue=None), replace(vhost, cookie_domain=b"")
            elif not vhost.site.origin:
                verdict = _send_on(front, request, vhost, client)
    else:
        verdict = error_response("unknown_host")
    if isinstance(verdict, Allow):
        assert vhost
        heads = HeaderRewriter(front.names, request, vhost, client)
        exchange = H1Exchange(connection, body, heads, verdict, site.route)
        try:
            reply = await with_permit(site, exchange, connection, request, body, verdict)
            if verdict.waived:
                front.access_log.would(client, vhost, verdict.waived)
        except ConnectionFailed as failure:
            fault = CLIENT_FAULTS.get(type(failure)) if failure.connection is connection else None
            if exchange.status or not fault:
                front.access_log.record(client, exchange.status, "cut_short", request, vhost, began)
                raise
            request.keep_alive, reply = False, error_response(fault)
        if reply or exchange.status > 500:
            front.note_trouble(vhost, reply, exchange.status)
        if not reply:
            front.access_log.record(client, exchange.status, "relayed", request, vhost, began)
            return body.done
        verdict, now_s = reply, int(time.time())
    front.access_log.record(client, verdict.status, verdict.reason, request, vhost, began)
    return respond(connection, request, body, verdict, now_s)


def _send_on(front: Front, request: Request, vhost: HostMatch, client: ClientInfo) -> Reply:
    """The site has no origin that we may talk to."""
    site, tls = vhost.site, front.common.config.tls
    if site.passthrough and Service("tcp", USUAL_PORTS["https"]) in site.passthrough.ports:
        port = b""
    elif tls and site.contexts and site.contexts.pass_https and client.scheme == b"http":
        port = vhost.port and b":%d" % tls.listen[0].port
    else:
        return error_response("proved" if site.passthrough else "contexts_only")
    name = site.host.encode() if vhost.token else vhost.name
    return cors_redirect(request, b"https://%b%b%b" % (name, port, path_of(request)))


async def with_permit(
    site: SiteRuntime,
    exchange: UpstreamCall,
    connection: BufferedConnection,
    request: Request,
    body: Body,
    decision: Allow,
) -> Reply | None:
    if (site_queue := site.site_queue) is None:
        return await exchange.run(UNPOLICED)
    usage = site_queue.usages.get(decision.sender) or await site_queue.start_usage(decision.sender)
    permit, status = PolicedPermit(site_queue, usage, connection, request, body), 0
    try:
        if request.length:
            await permit.gather(site.route.client_s)
            site_queue.wake()  # That may have taken so long that it has forgotten us.
        if not site_queue.queue.arrive(permit, connection.loop.time()) and not await permit.wait():
            return error_response("over_share")
        if not body.done and not permit.becomes_stream(by_choice=True, state=None):
            return error_response("sender_streams")
        reply = await exchange.run(permit)
        status = reply.status if reply else exchange.status
        return reply
    finally:
        permit.end(status)
        decision.waived = permit.waived
