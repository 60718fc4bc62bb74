"""The source-AS challenge: the sender's own AS vouches for its address. No I/O."""

from mpproxy.auth.seals import Seal
from mpproxy.auth.tickets import LIFETIME_S, Ticket
from mpproxy.auth.tokens import Proof
from mpproxy.config.schema.source_as import SiteSourceAs
from mpproxy.gate.as_proxy_table import AsProxyTable, RegisteredProxy
from mpproxy.gate.challenges import ARRIVAL_PATH, Challenge, Issuer, Strength, url_for
from mpproxy.gate.token_carriers import ChallengeAttempt
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.replies import Reply, error_response

SEAL_PATH = b"/.well-known/mpproxy/seal?"


class SourceAsChallenge:
    """Redirects a client to its AS's proxy, with a sealed attestation for the proxy to release.

    Addresses that no registration covers get the `fallback` challenge.
    """

    def __init__(
        self, issuer: Issuer, as_proxies: AsProxyTable, site: SiteSourceAs, fallback: Challenge
    ) -> None:
        self._issuer = issuer
        self._as_proxies = as_proxies
        self._site = site
        self._fallback = fallback

    def strength(self, token: str, client: ClientInfo, now_s: int) -> Strength:
        if not (proxy := self._as_proxies.proxy_for(client)):
            return self._fallback.strength(token, client, now_s)
        if self._issuer.accepts(token, client, now_s, Proof.SOURCE_AS, proxy.name):
            return Strength.FULL
        if self._uses_fallback(proxy, client):
            return min(self._fallback.strength(token, client, now_s), Strength.WEAK)
        return Strength.NONE

    def challenge(self, attempt: ChallengeAttempt) -> Reply:
        client = attempt.client
        issuer = self._issuer
        if not (proxy := self._as_proxies.proxy_for(client)) or self._uses_fallback(proxy, client):
            return self._fallback.challenge(attempt)
        key = self._as_proxies.keys.read().get(proxy.name)
        if not (key and (url := url_for(proxy.place, client.scheme, client.address.version))):
            return error_response("as_proxy_down")
        if attempt.request.length and self._site.bodies == "refuse":
            return error_response("body_withheld")
        if not (sealed := issuer.ticket(attempt, Proof.SOURCE_AS, (proxy.name,))):
            return error_response("address_changes")
        attestation = issuer.tickets.attest(sealed, proxy.name)
        return_url = attempt.home + ARRIVAL_PATH + sealed
        seal = Seal(client.packed, attempt.now_s + LIFETIME_S, attestation, return_url)
        return issuer.detour(attempt, url + SEAL_PATH + key.seal(seal))

    def arrive(
        self, attempt: ChallengeAttempt, ticket: Ticket, sealed: bytes, attestations: list[bytes]
    ) -> Reply:
        if ticket.proof is not Proof.SOURCE_AS:
            return self._fallback.arrive(attempt, ticket, sealed, attestations)
        if not self._issuer.tickets.are_from(ticket.attesters, sealed, attestations):
            return error_response("bad_proof")
        return self._issuer.grant(attempt, Proof.SOURCE_AS, ticket.attesters[0])

    def _uses_fallback(self, proxy: RegisteredProxy, client: ClientInfo) -> bool:
        """Whether the proxy is down or has no URL for the client, and the site has a fallback."""
        if self._site.when_down == "refuse":
            return False
        is_down = self._as_proxies.keys.read().get(proxy.name, True) is None
        return is_down or not url_for(proxy.place, client.scheme, client.address.version)
