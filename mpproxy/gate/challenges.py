"""What all challenges have in common, and the simplest challenge: one redirect. No I/O."""

import secrets
from enum import IntEnum
from typing import Protocol

from mpproxy.auth import tickets
from mpproxy.auth.tickets import Ticket, Tickets
from mpproxy.auth.tokens import Proof, Tokens, Witnesses
from mpproxy.config.base import Reachable
from mpproxy.config.schema.site import Site
from mpproxy.core.base.units import SECOND
from mpproxy.gate.cross_origin import OriginVouchers, cors_redirect
from mpproxy.gate.token_carriers import Carrier, ChallengeAttempt, CookieCarrier
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.replies import Reply, error_response
from mpproxy.http.virtual_hosts import VirtualHosts

#: Where a client returns to the site, with its ticket and attestations as the query.
ARRIVAL_PATH = b"/.well-known/mpproxy/arrive?"

_MOST_TRIES = 6  # Tries of a single redirect. Many clients give up at 10 redirects.
_MOST_DETOURS = 3  # Tries of a challenge that leads through other servers.
_MOST_REDIRECTS = 18  # The redirects in all those tries together. Browsers give up at 20.


class Strength(IntEnum):
    """Whether a token proves all that the site asks for, part of it, or nothing."""

    NONE = 0
    WEAK = 1  # The client is let in, but charged as a separate, weak sender.
    FULL = 2


class Challenge(Protocol):
    """One way for a client to prove its address."""

    def strength(self, token: str, client: ClientInfo, now_s: int) -> Strength:
        """Returns how far this token is valid for this client."""

    def challenge(self, attempt: ChallengeAttempt) -> Reply:
        """Returns the first redirect toward a token, or an error page if none can be had."""

    def arrive(
        self, attempt: ChallengeAttempt, ticket: Ticket, sealed: bytes, attestations: list[bytes]
    ) -> Reply:
        """Answers a client that has come back to `ARRIVAL_PATH`, with a token if it has earned one.

        The gate has checked that the ticket is this client's and has not expired, but has not
        checked the attestations. `sealed` is the ticket as it was encrypted.
        """


class Issuer:
    """Issues and checks one site's tokens and tickets.

    Where a method takes `by`, that names the AS's proxy to which a token is bound.
    """

    def __init__(
        self, site: Site, secrets: list[bytes], hosts: VirtualHosts, carrier: Carrier
    ) -> None:
        self._host = site.host
        self._lifetime_s = site.redirect.lifetime // SECOND
        self._tokens = Tokens(secrets)
        self.tickets = Tickets(secrets)
        self.carrier = carrier
        self._is_in_cookies = site.redirect.carrier == "cookie"
        self.vouchers = OriginVouchers(site, self._tokens, hosts)

    def accepts(
        self,
        token: str,
        client: ClientInfo,
        now_s: int,
        proof: Proof,
        by: str = "",
        witnesses: Witnesses = (),
    ) -> bool:
        """Whether the token is unexpired, and was issued to this client for this kind of proof."""
        scope = self._host if proof is Proof.REDIRECT else self._scope(client, by)
        return self._tokens.expiry_s(token, scope, client.sender, proof, witnesses) > now_s

    def grant(
        self, attempt: ChallengeAttempt, proof: Proof, by: str = "", witnesses: Witnesses = ()
    ) -> Reply:
        """Issues a token, and returns the redirect that delivers it."""
        client = attempt.client
        now_s = attempt.now_s
        request = attempt.request
        scope = self._host if proof is Proof.REDIRECT else self._scope(client, by)
        token = self._tokens.issue(
            scope, client.sender, now_s, self._lifetime_s, attempt.hops, proof, witnesses
        )
        location, fields = self.carrier.grant(attempt, token)
        if self.carrier.changes_host and "Origin" in request.headers:
            fields += self.vouchers.field(request, attempt.vhost, client, now_s)
        return cors_redirect(request, location, fields)

    def cookie(self, client: ClientInfo, now_s: int) -> bytes:
        """Returns the header line that gives a token with no redirect, if the carrier has one."""
        if not isinstance(self.carrier, CookieCarrier):
            return b""
        token = self._tokens.issue(self._host, client.sender, now_s, self._lifetime_s)
        return self.carrier.line(client.scheme, token)

    def ticket(
        self, attempt: ChallengeAttempt, proof: Proof, attesters: tuple[str, ...]
    ) -> bytes | None:
        """Returns a new encrypted ticket, or None if the client has used up its tries."""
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
        """Returns a redirect to another server.

        A browser blanks the `Origin` header on such a redirect, so a voucher may carry it instead.
        """
        voucher = self.vouchers.field(attempt.request, attempt.vhost, attempt.client, attempt.now_s)
        return cors_redirect(attempt.request, location, voucher)

    def _scope(self, client: ClientInfo, by: str) -> str:
        """Returns what a token for a multipath or source-AS proof is bound to.

        An on-path attacker can read a token that travels in a host name or over plain HTTP. Such a
        token must not be valid in an HTTPS cookie, so the two get different scopes.
        """
        is_hidden = client.scheme == b"https" and self._is_in_cookies
        return f"{self._host} {'hidden' if is_hidden else 'open'} {by}"


class RedirectChallenge:
    """Proves that the sender receives what this one mbox sends to its address."""

    def __init__(self, issuer: Issuer) -> None:
        self._issuer = issuer

    def strength(self, token: str, client: ClientInfo, now_s: int) -> Strength:
        is_good = self._issuer.accepts(token, client, now_s, Proof.REDIRECT)
        return Strength.FULL if is_good else Strength.NONE

    def challenge(self, attempt: ChallengeAttempt) -> Reply:
        if attempt.hops >= _MOST_TRIES:
            return error_response("address_changes")
        return self._issuer.grant(attempt, Proof.REDIRECT)

    def arrive(
        self, attempt: ChallengeAttempt, ticket: Ticket, sealed: bytes, attestations: list[bytes]
    ) -> Reply:
        return self.challenge(attempt)  # The ticket predates a change of the site's challenge.


def url_for(place: Reachable, client_scheme: bytes, ip_version: int) -> bytes | None:
    """Picks a server's URL for a client's scheme and IP version. Returns None if none fits.

    A client that came by HTTP may be sent on by HTTPS, but never the reverse.
    """
    urls = {url.scheme: url for url in (ip_version == 6 and place.ipv6_url) or place.url}
    url = urls.get(client_scheme.decode()) or urls.get("https")
    return url.for_browsers if url else None
