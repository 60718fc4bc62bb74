"""What the ways of proving an address have in common, and the plainest of them. No I/O."""

import secrets
from enum import IntEnum
from typing import Protocol

from mpproxy.auth import tickets
from mpproxy.auth.tickets import Ticket, Tickets
from mpproxy.auth.tokens import Proof, Tokens
from mpproxy.config.base import Reachable
from mpproxy.config.schema.site import Site
from mpproxy.core.base.units import SECOND
from mpproxy.gate.cross_origin import OriginVouchers, cors_redirect
from mpproxy.gate.token_carriers import CARRIERS, Carrier, ChallengeAttempt
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.replies import Reply, error_response
from mpproxy.http.virtual_hosts import VirtualHosts

ARRIVAL_PATH = b"/.well-known/mpproxy/arrive?"

_MOST_HOPS = 6  # Under the 10 redirects at which many clients give up.
_MOST_DETOURS = 3
_MOST_REDIRECTS = 18  # Browsers give up at 20.


class Strength(IntEnum):
    NONE = 0
    WEAK = 1  # The site lets it in, but asks for more where it can.
    FULL = 2


class Challenge(Protocol):
    def strength(self, token: str, client: ClientInfo, now_s: int) -> Strength: ...

    def challenge(self, attempt: ChallengeAttempt) -> Reply:
        """Sets the client on its way to a token, unless that has been tried too often."""

    def arrive(
        self, attempt: ChallengeAttempt, ticket: Ticket, sealed: bytes, attestations: list[bytes]
    ) -> Reply:
        """The client is back in time with its own ticket, and these shares."""


class Issuer:
    """One site's tokens and tickets."""

    def __init__(
        self, site: Site, secrets: list[bytes], names: VirtualHosts, carrier: Carrier | None = None
    ) -> None:
        self._host, self._lifetime_s = site.host, site.redirect.lifetime // SECOND
        self._tokens = Tokens(secrets)
        self.tickets = Tickets(secrets)
        self.carrier = carrier or CARRIERS[site.redirect.carrier](site)
        self._is_in_cookies = site.redirect.carrier == "cookie"
        self.vouchers = OriginVouchers(site, self._tokens, names)

    def accepts(
        self, token: str, client: ClientInfo, now_s: int, proof: Proof, by: str = ""
    ) -> bool:
        scope = self._host if proof is Proof.REDIRECT else self._scope(client, by)
        return self._tokens.expiry_s(token, scope, client.sender, proof) > now_s

    def grant(self, attempt: ChallengeAttempt, proof: Proof, by: str = "") -> Reply:
        client, now_s, request = attempt.client, attempt.now_s, attempt.request
        scope = self._host if proof is Proof.REDIRECT else self._scope(client, by)
        token = self._tokens.issue(
            scope, client.sender, now_s, self._lifetime_s, attempt.hops, proof
        )
        location, fields = self.carrier.grant(attempt, token)
        if self.carrier.changes_host and "Origin" in request.headers:
            fields += self.vouchers.field(request, attempt.vhost, client, now_s)
        return cors_redirect(request, location, fields)

    def ticket(
        self, attempt: ChallengeAttempt, proof: Proof, attesters: tuple[str, ...]
    ) -> bytes | None:
        """None if the client has had its tries."""
        if attempt.hops >= min(_MOST_DETOURS, _MOST_REDIRECTS // (len(attesters) + 2)):
            return None
        return self.tickets.seal(
            Ticket(
                secrets.token_bytes(tickets.NONCE_BYTES),
                attempt.now_s + tickets.LIFETIME_S,
                attempt.hops,
                proof,
                attempt.client.sender,
                attesters,
                self._host,
                attempt.home,
                attempt.path,
            )
        )

    def detour(self, attempt: ChallengeAttempt, location: bytes) -> Reply:
        voucher = self.vouchers.field(attempt.request, attempt.vhost, attempt.client, attempt.now_s)
        return cors_redirect(attempt.request, location, voucher)

    def _scope(self, client: ClientInfo, by: str) -> str:
        """A strong token that has been out in the open must be no good under HTTPS."""
        is_hidden = client.scheme == b"https" and self._is_in_cookies
        return f"{self._host} {'hidden' if is_hidden else 'open'} {by}"


class RedirectChallenge:
    """The sender receives what this one mbox sends to its address."""

    def __init__(self, issuer: Issuer) -> None:
        self._issuer = issuer

    def strength(self, token: str, client: ClientInfo, now_s: int) -> Strength:
        is_good = self._issuer.accepts(token, client, now_s, Proof.REDIRECT)
        return Strength.FULL if is_good else Strength.NONE

    def challenge(self, attempt: ChallengeAttempt) -> Reply:
        if attempt.hops >= _MOST_HOPS:
            return error_response("address_changes")
        return self._issuer.grant(attempt, Proof.REDIRECT)

    def arrive(
        self, attempt: ChallengeAttempt, ticket: Ticket, sealed: bytes, attestations: list[bytes]
    ) -> Reply:
        return self.challenge(attempt)  # The site has stopped asking for more.


def url_for(place: Reachable, client_scheme: bytes, ip_version: int) -> bytes | None:
    """A visitor who came by HTTPS is never sent on by HTTP."""
    urls = {url.scheme: url for url in (ip_version == 6 and place.ipv6_url) or place.url}
    url = urls.get(client_scheme.decode()) or urls.get("https")
    return url.for_browsers if url else None
