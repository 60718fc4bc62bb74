"""The multipath challenge: a chain of redirects through several mboxes that are far apart.

It proves that the sender receives what each of them sends to its address. No I/O.
"""

from functools import lru_cache
from itertools import combinations, islice

from mpproxy.auth.tickets import Ticket, Tickets
from mpproxy.auth.tokens import Proof, Witnesses
from mpproxy.config.schema import multipath as schema
from mpproxy.core.senders.identity import Sender
from mpproxy.gate.challenges import ARRIVAL_PATH, Issuer, Strength, url_for
from mpproxy.gate.cross_origin import cors_redirect
from mpproxy.gate.token_carriers import ChallengeAttempt
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.messages import Request
from mpproxy.http.replies import Reply, error_response
from mpproxy.routing.tables import AsTable
from mpproxy.state.peer_liveness import PeerLiveness

ATTESTATION_PATH = b"/.well-known/mpproxy/share?"

# An mbox that sees another sender than the ticket's attests under this name, and drops the other
# attestations. No mbox can have this name.
_DIFFERS = "(differs)"
# For this long after it expires, a ticket is still passed along the chain, so that the client gets
# back to the site and is challenged again.
_GRACE_S = 600
# A token has no room to list its witnesses, so each likely set costs one MAC to try. This many
# cover every set of 3 among 6 mboxes.
_MOST_WITNESS_SETS = 16


class Attester:
    """This mbox's step in a chain of redirects, for any site."""

    def __init__(self, settings: schema.MultipathSettings, secrets: list[bytes]) -> None:
        self._settings = settings
        self._tickets = Tickets(secrets)

    def answer(self, request: Request, client: ClientInfo, now_s: int) -> Reply:
        """Checks a request to `ATTESTATION_PATH`, and redirects the client to its next step."""
        sealed, *attestations = request.target[len(ATTESTATION_PATH) :].split(
            b".", schema.MOST_ATTESTATIONS
        )
        if not (ticket := self._tickets.open(sealed)) or now_s > ticket.expiry_s + _GRACE_S:
            return error_response("bad_proof")
        before, rest = ticket.attesters[: len(attestations)], ticket.attesters[len(attestations) :]
        if rest[:1] != (self._settings.name,) or not self._tickets.are_from(
            before, sealed, attestations
        ):
            return error_response("bad_proof")
        if client.sender != ticket.sender:
            proof = b"%b.%b" % (sealed, self._tickets.attest(sealed, _DIFFERS))
            return cors_redirect(request, ticket.home + ARRIVAL_PATH + proof)
        location = self.next_step(ticket.home, ticket.attesters, [sealed, *attestations], client)
        return cors_redirect(request, location) if location else error_response("too_few_mboxes")

    def next_step(
        self, home: bytes, attesters: tuple[str, ...], parts: list[bytes], client: ClientInfo
    ) -> bytes | None:
        """Returns the URL of the next attester, or of the site once all have attested.

        `parts` is the encrypted ticket, followed by the attestations so far. Ours is added if this
        mbox is next in order. Returns None if the next attester has no URL for this client.
        """
        if attesters[len(parts) - 1] == self._settings.name:
            parts = [*parts, self._tickets.attest(parts[0], self._settings.name)]
        if len(parts) > len(attesters):
            return home + ARRIVAL_PATH + b".".join(parts)
        member = self._settings.mboxes.get(attesters[len(parts) - 1])
        url = member and url_for(member, home.partition(b":")[0], client.address.version)
        return url + ATTESTATION_PATH + b".".join(parts) if url else None


class MultipathChallenge:
    """Gives a token to a client that every mbox in its chain has seen as the same sender."""

    def __init__(
        self,
        issuer: Issuer,
        attester: Attester,
        liveness: PeerLiveness,
        settings: schema.MultipathSettings,
        site: schema.SiteMultipath,
        as_table: AsTable | None,
    ) -> None:
        self._issuer = issuer
        self._attester = attester
        self._liveness = liveness
        self._settings = settings
        self._site = site
        self._as_table = as_table
        self._chain = lru_cache(4096)(self._choose)

    def strength(self, token: str, client: ClientInfo, now_s: int) -> Strength:
        accepts = self._issuer.accepts
        if accepts(token, client, now_s, Proof.MULTIPATH):
            return Strength.FULL
        if witness_sets := self._witness_sets(client.sender):
            if any(accepts(token, client, now_s, Proof.REDUCED, "", each) for each in witness_sets):
                return Strength.FULL
            if accepts(token, client, now_s, Proof.REDUCED):
                return Strength.WEAK  # A token of version 1 does not say who saw its sender.
        is_fallback = accepts(token, client, now_s, Proof.FALLBACK)
        return Strength.WEAK if is_fallback and self._site.fallback == "redirect" else Strength.NONE

    def challenge(self, attempt: ChallengeAttempt) -> Reply:
        proof, names = self._chain(attempt.client.sender, self._liveness.down)
        if len(names) < self._site.minimum:
            return error_response("too_few_mboxes")
        if not (sealed := self._issuer.ticket(attempt, proof, names)):
            return error_response("address_changes")
        location = self._attester.next_step(attempt.home, names, [sealed], attempt.client)
        return (
            self._issuer.detour(attempt, location) if location else error_response("too_few_mboxes")
        )

    def arrive(
        self, attempt: ChallengeAttempt, ticket: Ticket, sealed: bytes, attestations: list[bytes]
    ) -> Reply:
        are_from = self._issuer.tickets.are_from
        if ticket.proof not in (Proof.MULTIPATH, Proof.REDUCED):
            return self.challenge(attempt)  # The ticket predates a change of the site's challenge.
        if are_from(ticket.attesters, sealed, attestations):
            witnesses = ticket.attesters if ticket.proof is Proof.REDUCED else ()
            return self._issuer.grant(attempt, ticket.proof, witnesses=witnesses)
        if not are_from((_DIFFERS,), sealed, attestations):
            return error_response("bad_proof")
        if self._site.fallback == "page":
            return error_response("address_differs")
        return self._issuer.grant(attempt, Proof.FALLBACK)

    def _witness_sets(self, sender: Sender) -> list[Witnesses]:
        """Returns the sets of mboxes whose reduced token is valid for a sender now.

        Each has every mbox that a new proof would use, and perhaps some that have since gone down.
        There are none while all the sender's usual mboxes are up.
        """
        if not (down := self._liveness.down):
            return []
        proof, names = self._chain(sender, down)
        if proof is not Proof.REDUCED:
            return []
        sizes = range(self._site.count - len(names) + 1)
        sets = (names + lost for size in sizes for lost in combinations(down, size))
        return list(islice(sets, _MOST_WITNESS_SETS))

    def _choose(self, sender: Sender, down: tuple[str, ...]) -> tuple[Proof, tuple[str, ...]]:
        """Returns the kind of proof that a sender can get now, and the mboxes in its chain."""
        settings = self._settings
        count = self._site.count
        proof, names = Proof.MULTIPATH, settings.choose(sender, count, self._as_table)
        if any(name in down for name in names):
            proof, names = Proof.REDUCED, settings.choose(sender, count, self._as_table, down)
        # This mbox goes first: the client is here already, which saves a redirect.
        return proof, tuple(sorted(names, key=lambda name: name != settings.name))
