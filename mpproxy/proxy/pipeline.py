"""Takes one request from its parsed head to its outcome: the gate, admission, then the relay."""

import time
from dataclasses import replace

from mpproxy.config.schema.registration import REGISTRATION_PATH
from mpproxy.config.values import USUAL_PORTS, Service
from mpproxy.core.requests.order.waiting_line import restore_place
from mpproxy.gate.cross_origin import cors_redirect
from mpproxy.gate.gate import Allow, Deny
from mpproxy.gate.multipath import ATTESTATION_PATH
from mpproxy.gate.registration_endpoint import RegistrationEndpoint
from mpproxy.gate.token_carriers import home, path_of
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.h1_body import Body
from mpproxy.http.h1_parser import Request
from mpproxy.http.replies import Reply, error_response, redirect
from mpproxy.http.responding import CLIENT_FAULTS, body_of, respond
from mpproxy.http.server_context import ServerContext
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.net.connection import BufferedConnection, ConnectionFailed
from mpproxy.proxy.admission.permit import UNPOLICED, with_permit
from mpproxy.proxy.row_client import RowClient
from mpproxy.proxy.sites import SiteRuntime, Sites
from mpproxy.proxy.upstream.h1_exchange import H1Exchange
from mpproxy.proxy.upstream.header_rewriter import HeaderRewriter
from mpproxy.proxy.visitors.recognition import Recognizer
from mpproxy.proxy.visitors.waiting_room import take_ticket
from mpproxy.state.pressure import Pressure
from mpproxy.system.throttle import log_throttled


class Pipeline:
    """One worker's handling of requests, for all sites."""

    def __init__(
        self,
        server: ServerContext,
        sites: Sites,
        row_client: RowClient,
        pressure: Pressure,
        registration: RegistrationEndpoint | None,
    ) -> None:
        self.server = server
        self.sites = sites
        self._outcomes = server.outcomes
        self._enforcer = server.enforcer
        self._row_client = row_client
        self._pressure = pressure
        self._registration = registration

    async def answer(
        self, connection: BufferedConnection, request: Request, peer: ClientInfo
    ) -> bool:
        """The mbox's `RequestHandler`."""
        sites = self.sites
        began = connection.loop.time()
        now_s = int(time.time())
        client = self.server.clients.behind(peer, request) if peer.trusted else peer
        body = body_of(connection, request)
        vhost = sites.hosts.match(request.authority)
        reply: Reply | None
        # The first two are for this mbox itself, by whatever name it was reached.
        if sites.attester and request.target.startswith(ATTESTATION_PATH):
            reply = sites.attester.answer(request, client, now_s)
        elif self._registration and request.target == REGISTRATION_PATH:
            body = Body(connection, request.length, chunk=False)
            reply = await self._registration.receive(connection, request, body, client)
        elif not vhost:
            reply = error_response("unknown_host")
        else:
            site = sites.http[vhost.number]
            decision = self.judge(site, request, vhost, client, now_s)
            if isinstance(decision, Reply):
                reply = decision
            elif b"mpproxy_ticket=" in request.target and (ticket := take_ticket(request)):
                reply = await self._take_back(site, request, decision, ticket)
            else:
                if site.enrols or vhost.site.tunnel:
                    await self.enrol(site, decision)
                if not (
                    reply := await self._relay(site, connection, request, body, decision, began)
                ):
                    return body.done
                now_s = int(time.time())
        self._outcomes.record(client, reply.status, reply.reason, request, vhost, began)
        return respond(connection, request, body, reply, now_s)

    def judge(
        self, site: SiteRuntime, request: Request, vhost: HostMatch, client: ClientInfo, now_s: int
    ) -> Allow | Reply:
        """Asks the site's gate, enforces its verdict, and finds the sender's rank."""
        verdict = site.gate.judge(request, vhost, client, now_s)
        if isinstance(verdict, Deny):
            if self._enforcer.enforce(verdict.reply.reason, client, vhost):
                return verdict.reply
            verdict = site.gate.allow_anyway(vhost, client)
        if isinstance(verdict, Allow):
            site.recognizer.recognize(request, verdict, now_s)
            if not self._enforcer.is_enforcing:
                verdict.unless_upgraded = None
        return verdict

    async def enrol(self, site: SiteRuntime, decision: Allow) -> None:
        """Tells the engine the sender's rank, and that its address's packets are verified."""
        rows, number = self._row_client, decision.vhost.number
        if site.enrols:
            await rows.find(number, site.gate.address_of(decision))
        rows.table.rank_bytes[await rows.find(number, decision.sender)] = decision.standing.rank

    async def _take_back(
        self, site: SiteRuntime, request: Request, decision: Allow, ticket: bytes
    ) -> Reply:
        """Gives a client from the waiting room its place, and sends it on to the URL it wanted."""
        if site.queue and (times := site.room.read(ticket, decision, time.monotonic())):
            index = await self._row_client.find(decision.vhost.number, decision.sender)
            restore_place(self._row_client.table.visit_rows[index], *times)
        return redirect(request.method, home(decision.vhost, decision.client) + path_of(request))

    async def _relay(
        self,
        site: SiteRuntime,
        connection: BufferedConnection,
        request: Request,
        body: Body,
        decision: Allow,
        began: float,
    ) -> Reply | None:
        """Returns None once the origin's response is sent, or else the reply to send instead."""
        client = decision.client
        vhost = decision.vhost
        queue = site.queue
        route = site.route
        recognizer: Recognizer | None = site.recognizer
        if client.is_vouched_for:  # An mbox has policed it already, and it has no token's host.
            queue = recognizer = None
            vhost = replace(vhost, cookie_domain=b"")
        elif not vhost.site.origin:
            if vhost.site.passthrough:  # Only the link is policed, so its calm is what counts.
                site.recognizer.note_served(decision, UNPOLICED, int(time.time()))
            return self._without_origin(request, vhost, client)
        rewriter = HeaderRewriter(self.sites.hosts, request, vhost, client)
        exchange = H1Exchange(connection, body, rewriter, decision, route, recognizer)
        try:
            reply = await with_permit(
                queue, site.room, exchange, connection, request, body, decision, route.client_s
            )
        except ConnectionFailed as failure:
            fault = CLIENT_FAULTS.get(type(failure)) if failure.connection is connection else None
            if exchange.status or not fault:
                self._outcomes.record(client, exchange.status, "cut_short", request, vhost, began)
                raise
            request.keep_alive = False
            reply = error_response(fault)
        if reply or exchange.status > 500:
            self.note_trouble(vhost, reply, exchange.status)
        if not reply:
            self._outcomes.record(client, exchange.status, "relayed", request, vhost, began)
        return reply

    def _without_origin(self, request: Request, vhost: HostMatch, client: ClientInfo) -> Reply:
        """The site only passes HTTPS through, or only speaks multi-context TLS."""
        site = vhost.site
        https_port = self.sites.https_port
        if site.passthrough and Service("tcp", USUAL_PORTS["https"]) in site.passthrough.ports:
            port = b""
        elif https_port and site.contexts and site.contexts.pass_https and client.scheme == b"http":
            port = vhost.port and b":%d" % https_port
        else:
            return error_response("proved" if site.passthrough else "contexts_only")
        name = site.host.encode() if vhost.token else vhost.name
        return cors_redirect(request, b"https://%b%b%b" % (name, port, path_of(request)))

    def note_trouble(self, vhost: HostMatch, reply: Reply | None, status: int) -> None:
        """Acts on an exchange that went wrong. A failing origin puts its site under pressure."""
        if reply and reply.reason == "origin_insists":
            remedy = "make the name that it wants the site's host, and the present host an alias"
            log_throttled("the origin redirects to an alias", site=vhost.site.host, remedy=remedy)
        elif (reply.status if reply else status) in (502, 503, 504):
            self._pressure.press(vhost.number, time.monotonic_ns())
