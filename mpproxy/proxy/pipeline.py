"""Takes one request from its parsed head to its outcome: the gate, admission, then the relay."""

import time
from dataclasses import replace
from itertools import islice

from mpproxy.config.schema.registration import REGISTRATION_PATH
from mpproxy.config.values import USUAL_PORTS, Service
from mpproxy.core.requests.order.waiting_line import restore_place
from mpproxy.gate.cross_origin import cors_fields, cors_redirect
from mpproxy.gate.gate import Allow, Deny
from mpproxy.gate.multipath import ATTESTATION_PATH
from mpproxy.gate.registration_endpoint import RegistrationEndpoint
from mpproxy.gate.token_carriers import home, path_of
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.h1_body import Body
from mpproxy.http.h1_parser import Request
from mpproxy.http.replies import Reply, error_response, health_response, redirect
from mpproxy.http.responding import CLIENT_FAULTS, body_of, respond
from mpproxy.http.server_context import ServerContext
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.net.connection import BufferedConnection, ConnectionFailed
from mpproxy.proxy.admission.permit import FAILURES, UNPOLICED, with_permit
from mpproxy.proxy.row_client import RowClient
from mpproxy.proxy.sites import SiteRuntime, Sites
from mpproxy.proxy.upstream.h1_exchange import H1Exchange
from mpproxy.proxy.upstream.header_rewriter import HeaderRewriter
from mpproxy.proxy.upstream.routes import Route
from mpproxy.proxy.visitors.recognition import Recognizer
from mpproxy.proxy.visitors.site_pages import block_page, for_browser
from mpproxy.proxy.visitors.waiting_room import take_ticket
from mpproxy.runtime.vitals import HEALTH_PATH, Vitals
from mpproxy.state.pressure import Pressure
from mpproxy.system.throttle import log_throttled

_SAMPLED_SITES = 8
_HEALTH_PATH = HEALTH_PATH.encode()
_MAY_READ_RETRY_AFTER = b"Access-Control-Expose-Headers: Retry-After\r\n"


class Pipeline:
    """One worker's handling of requests, for all sites."""

    def __init__(
        self,
        server: ServerContext,
        sites: Sites,
        row_client: RowClient,
        pressure: Pressure,
        registration: RegistrationEndpoint | None,
        vitals: Vitals,
    ) -> None:
        self.server = server
        self.sites = sites
        self._outcomes = server.outcomes
        self._enforcer = server.enforcer
        self._row_client = row_client
        self._pressure = pressure
        self._registration = registration
        self._vitals = vitals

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
        # The first three are for this mbox itself, by whatever name it was reached.
        if request.target.startswith(_HEALTH_PATH) and _is_probe(request):
            reply = health_response(not (self.server.draining or self._vitals.dead()))
        elif sites.attester and request.target.startswith(ATTESTATION_PATH):
            reply = sites.attester.answer(request, client, now_s)
        elif self._registration and request.target == REGISTRATION_PATH:
            body = Body(connection, request.length, chunk=False)
            # Blocks come first, or blocked addresses could use up the uploads of all the ASes.
            if self._is_blocked(vhost, client) and self._enforcer.enforce("blocked", client, vhost):
                reply = error_response("blocked")
            else:
                reply = await self._registration.receive(connection, request, body, client)
        elif not vhost:
            reply = error_response("unknown_host")
        else:
            site = sites.http[vhost.number]
            route = site.route_for(request, client.address) if site.routes else site.route
            decision = self.judge(site, route, request, vhost, client, now_s)
            if isinstance(decision, Allow) and site.gate.proves_address(decision):
                self.server.limiter.mark_proved(connection)
            if isinstance(decision, Reply):
                reply = decision
                if reply.reason == "blocked":
                    end_s = site.gate.block_end_s(request, client)
                    reply = block_page(request, vhost, client, end_s)
            elif b"mpproxy_ticket=" in request.target and (ticket := take_ticket(request)):
                reply = await self._take_back(site, route, request, decision, ticket)
            else:
                if site.enrols or vhost.site.tunnel:
                    await self.enrol(site, decision)
                if not (
                    reply := await self._relay(
                        site, route, connection, request, body, decision, began
                    )
                ):
                    return body.done
                now_s = int(time.time())
        if reply.message and reply.status >= 400 and vhost and request.is_navigation:
            reply = for_browser(reply, request, vhost, client)
        request.sent_bytes = 0 if request.method == "HEAD" else len(reply.body)
        self._outcomes.record(
            client, reply.status, reply.reason, request, vhost, began, reply.cause
        )
        return respond(connection, request, body, _completed(reply, request, vhost, client), now_s)

    def judge(
        self,
        site: SiteRuntime,
        route: Route,
        request: Request,
        vhost: HostMatch,
        client: ClientInfo,
        now_s: int,
    ) -> Allow | Reply:
        """Asks the site's gate, enforces its verdict, and finds the sender's rank."""
        verdict = site.gate.judge(request, vhost, client, now_s, route.is_overloaded)
        if isinstance(verdict, Deny):
            if self._enforcer.enforce(verdict.reply.reason, client, vhost):
                return verdict.reply
            verdict = site.gate.allow_anyway(vhost, client)
        if isinstance(verdict, Allow):
            site.recognizer.recognize(request, verdict, now_s)
            if not self._enforcer.is_enforcing:
                verdict.unless_upgraded = None
        return verdict

    def _is_blocked(self, vhost: HostMatch | None, client: ClientInfo) -> bool:
        """Whether the client is blocked at the site that it names, or else at every site.

        A few sites stand for all, so that such a request costs no more with a thousand.
        """
        sites = self.sites.http
        numbers = (vhost.number,) if vhost else islice(sites, _SAMPLED_SITES)
        return all(sites[number].gate.is_blocked(client) for number in numbers)

    async def enrol(self, site: SiteRuntime, decision: Allow) -> None:
        """Tells the engine the sender's rank, and that its address's packets are verified."""
        rows, number = self._row_client, decision.vhost.number
        if site.enrols:
            await rows.find(number, site.gate.address_of(decision))
        rows.table.rank_bytes[await rows.find(number, decision.sender)] = decision.standing.rank

    async def _take_back(
        self, site: SiteRuntime, route: Route, request: Request, decision: Allow, ticket: bytes
    ) -> Reply:
        """Gives a client from the waiting room its place, and sends it on to the URL it wanted."""
        if route.queue and (times := site.room.read(ticket, decision, time.monotonic())):
            index = await self._row_client.find(route.scope, decision.sender)
            restore_place(self._row_client.table.visit_rows[index], *times)
        return redirect(request.method, home(decision.vhost, decision.client) + path_of(request))

    async def _relay(
        self,
        site: SiteRuntime,
        route: Route,
        connection: BufferedConnection,
        request: Request,
        body: Body,
        decision: Allow,
        began: float,
    ) -> Reply | None:
        """Returns None once the origin's response is sent, or else the reply to send instead."""
        client = decision.client
        vhost = decision.vhost
        recognizer: Recognizer | None = site.recognizer
        if client.is_vouched_for:  # An mbox has policed it already, and it has no token's host.
            recognizer = None
            route = replace(route, queue=None)
            vhost = replace(vhost, cookie_domain=b"")
        elif not vhost.site.origin:
            if vhost.site.passthrough:  # Only the link is policed, so its calm is what counts.
                site.recognizer.note_served(decision, UNPOLICED, int(time.time()))
            return self._without_origin(request, vhost, client)
        rewriter = HeaderRewriter(self.sites.hosts, request, vhost, client)
        exchange = H1Exchange(connection, body, rewriter, decision, route, recognizer)
        try:
            reply = await with_permit(
                route, site.room, exchange, connection, request, body, decision
            )
        except ConnectionFailed as failure:
            fault = CLIENT_FAULTS.get(type(failure)) if failure.connection is connection else None
            if exchange.status or not fault:
                request.sent_bytes = exchange.body_bytes
                cause = "" if exchange.status == 101 else _cause_at_origin(failure, connection)
                self._outcomes.record(
                    client, exchange.status, "cut_short", request, vhost, began, cause
                )
                raise
            request.keep_alive = False
            reply = error_response(fault)
        if reply or exchange.status > 500:
            self.note_trouble(vhost, reply, exchange.status)
        if not reply:
            request.sent_bytes = exchange.body_bytes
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
        elif (reply.status if reply else status) in FAILURES:
            self._pressure.press(vhost.number, time.monotonic_ns())


def _cause_at_origin(failure: ConnectionFailed, client: BufferedConnection) -> str:
    """Returns "" if it was the client that ended the exchange."""
    if failure.connection is client or client.at_eof:
        return ""
    return f"the origin's response broke off: {failure}"


def _is_probe(request: Request) -> bool:
    """HAProxy probes with OPTIONS, unless it is told otherwise."""
    is_exact = request.target.partition(b"?")[0] == _HEALTH_PATH
    return is_exact and request.method in ("GET", "HEAD", "OPTIONS")


def _completed(
    reply: Reply, request: Request, vhost: HostMatch | None, client: ClientInfo
) -> Reply:
    """Adds HSTS to one of our own replies, and lets another site's script read a refusal."""
    fields = b""
    if vhost and vhost.site.hsts and client.scheme == b"https":
        fields += b"Strict-Transport-Security: %b\r\n" % vhost.site.hsts.value.encode()
    if reply.status == 429 and (allowed := cors_fields(request)):
        fields += allowed + _MAY_READ_RETRY_AFTER
    return replace(reply, fields=reply.fields + fields) if fields else reply
