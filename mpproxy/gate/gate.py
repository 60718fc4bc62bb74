"""Decides whether a request goes to one site's origin, and as whom. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass

from mpproxy.config.schema import redirect
from mpproxy.config.schema.multipath import MOST_SHARES
from mpproxy.config.schema.site import Site
from mpproxy.core.senders.identity import Kind, Standing
from mpproxy.gate.challenges import ARRIVAL_PATH, Issuer, Mechanism, Redirect, Strength
from mpproxy.gate.cross_origin import onward
from mpproxy.gate.exemptions import Exemptions
from mpproxy.gate.multipath import Multipath, Witness
from mpproxy.gate.pseudonyms import TRADING_PATH
from mpproxy.gate.source_as import SourceAs
from mpproxy.gate.token_carriers import Attempt, HostCarrier, home, path_of
from mpproxy.http.client_address import Client
from mpproxy.http.h1_parser import Request
from mpproxy.http.replies import Reply, page
from mpproxy.http.virtual_hosts import Names, Visit
from mpproxy.proxy.credentials import Common
from mpproxy.runtime.sender_classifier import Standings

_NO_EXEMPTIONS = redirect.Redirect(usual_exemptions=False)


@dataclass(slots=True)
class Pass:
    """Leave to go to the origin."""

    who: Standing
    is_proved: bool  # By more than a handshake.
    #: Anyone can ask for an upgrade. If the origin answers with a page, the client gets this.
    unless_upgraded: Reply | None = None
    waived: str = ""  # In a dry run, the refusal that its turn would have met.


class Gate:
    def __init__(
        self,
        common: Common,
        number: int,
        site: Site,
        names: Names,
        is_pressed: Callable[[], bool] | None,
        would: Callable[[Client, Visit | None, str], None] | None,
    ) -> None:
        """With no `is_pressed` it is for multi-context TLS. There the token is in Host whatever
        the carrier, and nothing is exempt, since paths are private and clients follow redirects.
        With `would` it refuses nothing, and tells that instead."""
        config, self._would = common.config, would
        self._issuer = Issuer(
            site, config.secrets, names, None if is_pressed else HostCarrier(site)
        )
        self._carrier = self._issuer.carrier
        self._mechanism = _mechanism(common, site, self._issuer)
        self._asks_more = config.asks_more_than_a_redirect(site)
        self._https_only = site.https_only
        self._https_port = b":%d" % config.tls.listen[0].port if config.tls else b""
        self._exemptions = Exemptions(site.redirect if is_pressed else _NO_EXEMPTIONS)
        self._standings = Standings(config, site, common.shared.blocks)
        self._pseudonyms = common.pseudonyms[number]
        self._is_pressed = is_pressed if site.redirect.when == "pressure" else None

    def judge(self, request: Request, visit: Visit, client: Client, now_s: int) -> Pass | Reply:
        pseudonyms = self._pseudonyms
        if not (who := self._standings.of(client.packed)):
            return self._unless_dry(page("blocked"), visit, client)
        if client.is_vouched_for:
            return Pass(who, True)
        if self._https_only and client.scheme != b"https":
            port = visit.port and self._https_port
            return onward(request, b"https://%b%b%b" % (visit.name, port, path_of(request)))
        if pseudonyms.trades and request.target == TRADING_PATH:
            return pseudonyms.trade(request, now_s)
        if self._asks_more and request.target.startswith(ARRIVAL_PATH):
            return self._arrive(request, visit, client, now_s)
        text = request.headers.get("X-Pseudonym")
        if text and (bearer := pseudonyms.bearer(text, now_s)):
            return self._restore(request, visit, client, now_s) or Pass(bearer, True)
        for token in self._carrier.presented(request, visit, client):
            if strength := self._mechanism.strength(token, client, now_s):
                who = who if strength is Strength.FULL else who.weakened()
                return self._restore(request, visit, client, now_s) or Pass(who, True)
        if self._asks_more and not self._exemptions.name_network_of(client.address):
            who = who.weakened()
        is_calm = self._is_pressed and not self._is_pressed()
        if is_calm or self._exemptions.cover(request, client.address):
            return self._restore(request, visit, client, now_s) or Pass(who, False)
        attempt = self._carrier.attempt(request, visit, client, now_s)
        challenge = attempt if isinstance(attempt, Reply) else self._mechanism.challenge(attempt)
        if request.upgrade and self._exemptions.cover_upgrade(request):
            return Pass(who, False, None if self._would else challenge)
        return self._unless_dry(challenge, visit, client)

    def _unless_dry(self, refusal: Reply, visit: Visit, client: Client) -> Pass | Reply:
        if not self._would:
            return refusal
        self._would(client, visit, refusal.reason)
        return Pass(self._standings.blocks_aside(client.packed), False)

    def address_of(self, leave: Pass, client: Client) -> Standing | None:
        """Whose packets it has earned a row for. A pseudonym says nothing of an address."""
        if leave.who.sender.kind != Kind.PSEUDONYM:
            return leave.who
        return self.unproved(client)

    def unproved(self, client: Client) -> Standing | None:
        """What a finished handshake alone makes it. None if it is blocked."""
        who = (self._standings.blocks_aside if self._would else self._standings.of)(client.packed)
        return who.weakened() if who and self._asks_more else who

    def _restore(self, request: Request, visit: Visit, client: Client, now_s: int) -> Reply | None:
        if request.headers.get("Origin") == "null":
            self._issuer.vouchers.redeem(request, visit, client, now_s)
        return self._carrier.restore(request, visit, client)

    def _arrive(self, request: Request, visit: Visit, client: Client, now_s: int) -> Reply:
        """The end of a chain of redirects."""
        sealed, *shares = request.target[len(ARRIVAL_PATH) :].split(b".", MOST_SHARES)
        ticket = self._issuer.tickets.open(sealed)
        if not ticket or (ticket.site, ticket.home) != (visit.site.host, home(visit, client)):
            return page("bad_proof")
        attempt = Attempt(request, visit, client, now_s, ticket.hops, ticket.path)
        if ticket.sender == client.sender and now_s < ticket.expiry_s:
            return self._mechanism.arrive(attempt, ticket, sealed, shares)
        attempt.hops += 1
        return self._mechanism.challenge(attempt)


def _mechanism(common: Common, site: Site, issuer: Issuer) -> Mechanism:
    config = common.config
    mechanism: Mechanism = Redirect(issuer)
    if (settings := config.multipath) and site.multipath.enabled:
        witness = Witness(settings, config.secrets)
        mechanism = Multipath(
            issuer, witness, common.roll, settings, site.multipath, config.as_table
        )
    if common.directory and site.source_as.enabled:
        mechanism = SourceAs(issuer, common.directory, site.source_as, mechanism)
    return mechanism
