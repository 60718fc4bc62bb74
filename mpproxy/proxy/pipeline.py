"""One request, from its parsed head to its line in the log: the gate, admission, the relay."""

import time
from dataclasses import replace
from typing import Protocol

from mpproxy.config.schema.registration import REGISTRATION_PATH
from mpproxy.config.values import USUAL_PORTS, Service
from mpproxy.gate.cross_origin import onward
from mpproxy.gate.gate import Pass
from mpproxy.gate.multipath import SHARE_PATH
from mpproxy.gate.token_carriers import path_of
from mpproxy.http.client_address import Client
from mpproxy.http.h1_body import Body
from mpproxy.http.h1_parser import Request
from mpproxy.http.replies import Reply, page
from mpproxy.http.responding import CLIENT_FAULTS, body_of, respond
from mpproxy.http.virtual_hosts import Visit
from mpproxy.net.connection import Broken, Stream
from mpproxy.proxy.admission.permit import UNPOLICED, PolicedTurn, Turn
from mpproxy.proxy.sites import Front, SiteParts
from mpproxy.proxy.upstream.h1_exchange import Exchange
from mpproxy.proxy.upstream.header_rewriter import Translation


class Errand(Protocol):
    """What takes an origin's time."""

    status: int

    async def run(self, turn: Turn) -> Reply | None: ...


async def answer(front: Front, stream: Stream, request: Request, peer: Client) -> bool:
    """True if the request's body has all been read. Raises `Broken` if the answer is cut short."""
    began, now_s = stream.loop.time(), int(time.time())
    client = front.clients.behind(peer, request) if peer.trusted else peer
    body, visit = body_of(stream, request), front.names.visit(request.authority)
    verdict: Pass | Reply
    # These two are for this very mbox, by whatever name it was reached.
    if front.witness and request.target.startswith(SHARE_PATH):
        verdict = front.witness.answer(request, client, now_s)
    elif front.registry_desk and request.target == REGISTRATION_PATH:
        body = Body(stream, request.length, chunk=False)
        verdict = await front.registry_desk.receive(stream, request, body, client)
    elif visit:
        site = front.sites[visit.number]
        verdict = site.gate.judge(request, visit, client, now_s)
        if isinstance(verdict, Pass):
            if site.enrols and (who := site.gate.address_of(verdict, client)):
                await front.finder.find(visit.number, who)
            if client.is_vouched_for:
                site, visit = site._replace(policing=None), replace(visit, cookie_domain=b"")
            elif not visit.site.origin:
                verdict = _send_on(front, request, visit, client)
    else:
        verdict = page("unknown_host")
    if isinstance(verdict, Pass):
        assert visit
        heads = Translation(front.names, request, visit, client)
        exchange = Exchange(stream, body, heads, verdict, site.route)
        try:
            reply = await in_turn(site, exchange, stream, request, body, verdict)
            if verdict.waived:
                front.access_log.would(client, visit, verdict.waived)
        except Broken as failure:
            fault = CLIENT_FAULTS.get(type(failure)) if failure.stream is stream else None
            if exchange.status or not fault:
                front.access_log.record(client, exchange.status, "cut_short", request, visit, began)
                raise
            request.keep_alive, reply = False, page(fault)
        if reply or exchange.status > 500:
            front.note_trouble(visit, reply, exchange.status)
        if not reply:
            front.access_log.record(client, exchange.status, "relayed", request, visit, began)
            return body.done
        verdict, now_s = reply, int(time.time())
    front.access_log.record(client, verdict.status, verdict.reason, request, visit, began)
    return respond(stream, request, body, verdict, now_s)


def _send_on(front: Front, request: Request, visit: Visit, client: Client) -> Reply:
    """The site has no origin that we may talk to."""
    site, tls = visit.site, front.common.config.tls
    if site.passthrough and Service("tcp", USUAL_PORTS["https"]) in site.passthrough.ports:
        port = b""
    elif tls and site.contexts and site.contexts.pass_https and client.scheme == b"http":
        port = visit.port and b":%d" % tls.listen[0].port
    else:
        return page("proved" if site.passthrough else "contexts_only")
    name = site.host.encode() if visit.token else visit.name
    return onward(request, b"https://%b%b%b" % (name, port, path_of(request)))


async def in_turn(
    site: SiteParts, exchange: Errand, stream: Stream, request: Request, body: Body, leave: Pass
) -> Reply | None:
    if (policing := site.policing) is None:
        return await exchange.run(UNPOLICED)
    account = policing.accounts.get(leave.who) or await policing.open_account(leave.who)
    turn, status = PolicedTurn(policing, account, stream, request, body), 0
    try:
        if request.length:
            await turn.gather(site.route.client_s)
            policing.wake()  # That may have taken so long that it has forgotten us.
        if not policing.queue.arrive(turn, stream.loop.time()) and not await turn.wait():
            return page("over_share")
        if not body.done and not turn.becomes_stream(by_choice=True, state=None):
            return page("sender_streams")
        reply = await exchange.run(turn)
        status = reply.status if reply else exchange.status
        return reply
    finally:
        turn.end(status)
        leave.waived = turn.waived
