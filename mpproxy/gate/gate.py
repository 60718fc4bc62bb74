"""Decides whether a request goes to one site's origin, and as whom. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass

from mpproxy.config.schema import redirect
from mpproxy.config.schema.multipath import MOST_SHARES
from mpproxy.config.schema.site import Site
from mpproxy.core.senders.identity import SenderKind, SenderProfile
from mpproxy.gate.challenges import ARRIVAL_PATH, Challenge, Issuer, RedirectChallenge, Strength
from mpproxy.gate.cross_origin import cors_redirect
from mpproxy.gate.exemptions import Exemptions
from mpproxy.gate.multipath import Attester, MultipathChallenge
from mpproxy.gate.pseudonyms import TRADING_PATH
from mpproxy.gate.source_as import SourceAsChallenge
from mpproxy.gate.token_carriers import ChallengeAttempt, HostCarrier, home, path_of
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.h1_parser import Request
from mpproxy.http.replies import Reply, error_response
from mpproxy.http.virtual_hosts import HostMatch, VirtualHosts
from mpproxy.proxy.credentials import Common
from mpproxy.runtime.sender_classifier import SenderClassifier

_NO_EXEMPTIONS = redirect.RedirectSettings(usual_exemptions=False)


@dataclass(slots=True)
class Allow:
    """Leave to go to the origin."""

    sender: SenderProfile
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
        names: VirtualHosts,
        is_pressed: Callable[[], bool] | None,
        would: Callable[[ClientInfo, HostMatch | None, str], None] | None,
    ) -> None:
        """With no `is_pressed` it is for multi-context TLS. There the token is in Host whatever
        the carrier, and nothing is exempt, since paths are private and clients follow redirects.
        With `would` it refuses nothing, and tells that instead."""
        config, self._would = common.config, would
        self._issuer = Issuer(
            site, config.secrets, names, None if is_pressed else HostCarrier(site)
        )
        self._carrier = self._issuer.carrier
        self._challenge = _challenge_for(common, site, self._issuer)
        self._asks_more = config.asks_more_than_a_redirect(site)
        self._https_only = site.https_only
        self._https_port = b":%d" % config.tls.listen[0].port if config.tls else b""
        self._exemptions = Exemptions(site.redirect if is_pressed else _NO_EXEMPTIONS)
        self._classifier = SenderClassifier(config, site, common.shared.blocks)
        self._pseudonyms = common.pseudonyms[number]
        self._is_pressed = is_pressed if site.redirect.when == "pressure" else None

    def judge(
        self, request: Request, vhost: HostMatch, client: ClientInfo, now_s: int
    ) -> Allow | Reply:
        pseudonyms = self._pseudonyms
        if not (sender := self._classifier.of(client.packed)):
            return self._unless_dry(error_response("blocked"), vhost, client)
        if client.is_vouched_for:
            return Allow(sender, True)
        if self._https_only and client.scheme != b"https":
            port = vhost.port and self._https_port
            return cors_redirect(request, b"https://%b%b%b" % (vhost.name, port, path_of(request)))
        if pseudonyms.trades and request.target == TRADING_PATH:
            return pseudonyms.trade(request, now_s)
        if self._asks_more and request.target.startswith(ARRIVAL_PATH):
            return self._arrive(request, vhost, client, now_s)
        text = request.headers.get("X-Pseudonym")
        if text and (bearer := pseudonyms.bearer(text, now_s)):
            return self._restore(request, vhost, client, now_s) or Allow(bearer, True)
        for token in self._carrier.presented(request, vhost, client):
            if strength := self._challenge.strength(token, client, now_s):
                sender = sender if strength is Strength.FULL else sender.weakened()
                return self._restore(request, vhost, client, now_s) or Allow(sender, True)
        if self._asks_more and not self._exemptions.name_network_of(client.address):
            sender = sender.weakened()
        is_calm = self._is_pressed and not self._is_pressed()
        if is_calm or self._exemptions.cover(request, client.address):
            return self._restore(request, vhost, client, now_s) or Allow(sender, False)
        attempt = self._carrier.attempt(request, vhost, client, now_s)
        challenge = attempt if isinstance(attempt, Reply) else self._challenge.challenge(attempt)
        if request.upgrade and self._exemptions.cover_upgrade(request):
            return Allow(sender, False, None if self._would else challenge)
        return self._unless_dry(challenge, vhost, client)

    def _unless_dry(self, refusal: Reply, vhost: HostMatch, client: ClientInfo) -> Allow | Reply:
        if not self._would:
            return refusal
        self._would(client, vhost, refusal.reason)
        return Allow(self._classifier.ignoring_blocks(client.packed), False)

    def address_of(self, decision: Allow, client: ClientInfo) -> SenderProfile | None:
        """Whose packets it has earned a row for. A pseudonym says nothing of an address."""
        if decision.sender.identity.kind != SenderKind.PSEUDONYM:
            return decision.sender
        return self.unproved(client)

    def unproved(self, client: ClientInfo) -> SenderProfile | None:
        """What a finished handshake alone makes it. None if it is blocked."""
        sender = (self._classifier.ignoring_blocks if self._would else self._classifier.of)(
            client.packed
        )
        return sender.weakened() if sender and self._asks_more else sender

    def _restore(
        self, request: Request, vhost: HostMatch, client: ClientInfo, now_s: int
    ) -> Reply | None:
        if request.headers.get("Origin") == "null":
            self._issuer.vouchers.redeem(request, vhost, client, now_s)
        return self._carrier.restore(request, vhost, client)

    def _arrive(self, request: Request, vhost: HostMatch, client: ClientInfo, now_s: int) -> Reply:
        """The end of a chain of redirects."""
        sealed, *shares = request.target[len(ARRIVAL_PATH) :].split(b".", MOST_SHARES)
        ticket = self._issuer.tickets.open(sealed)
        if not ticket or (ticket.site, ticket.home) != (vhost.site.host, home(vhost, client)):
            return error_response("bad_proof")
        attempt = ChallengeAttempt(request, vhost, client, now_s, ticket.hops, ticket.path)
        if ticket.sender == client.sender and now_s < ticket.expiry_s:
            return self._challenge.arrive(attempt, ticket, sealed, shares)
        attempt.hops += 1
        return self._challenge.challenge(attempt)


def _challenge_for(common: Common, site: Site, issuer: Issuer) -> Challenge:
    config = common.config
    challenge_type: Challenge = RedirectChallenge(issuer)
    if (settings := config.multipath) and site.multipath.enabled:
        attester = Attester(settings, config.secrets)
        challenge_type = MultipathChallenge(
            issuer, attester, common.liveness, settings, site.multipath, config.as_table
        )
    if common.directory and site.source_as.enabled:
        challenge_type = SourceAsChallenge(issuer, common.directory, site.source_as, challenge_type)
    return challenge_type
