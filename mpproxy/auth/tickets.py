"""Tickets: state that a client carries through a chain of redirects, so that no mbox stores it.

A ticket names the attesters, which must each see the client's address. Each adds an attestation
(`share` in URLs), which is valid only with that ticket. The site exchanges the
ticket and all its attestations for a token.
"""

import hmac
import struct
from collections.abc import Sequence
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from mpproxy.auth.base64url import b64url_decode, b64url_encode
from mpproxy.auth.tokens import Proof
from mpproxy.core.base.keys import derive
from mpproxy.core.senders.identity import Sender

LIFETIME_S = 60
NONCE_BYTES = 8

_VERSION = b"\x01"
_FIELDS = struct.Struct(f"!{NONCE_BYTES}sIBBB16s")  # Nonce, expiry, hops, proof, sender.
_ATTESTATION_BYTES = 15


class Ticket(NamedTuple):
    """The content of a ticket."""

    nonce: bytes
    expiry_s: int
    hops: int  # The number of attempts that came directly before this one.
    proof: Proof
    sender: Sender
    attesters: tuple[str, ...]  # The attesters' names, in order.
    site: str
    home: bytes  # The scheme, host and port that the client first asked for.
    path: bytes


class Tickets:
    """Issues tickets and attestations with the first secret, and accepts those of any secret."""

    def __init__(self, secrets: Sequence[bytes]) -> None:
        self._ciphers = [AESSIV(derive(secret, "ticket", 64)) for secret in secrets]
        self._keys = [derive(secret, "share") for secret in secrets]

    def seal(self, ticket: Ticket) -> bytes:
        """Returns the ticket as encrypted text, since an AS's proxy need not see the path."""
        fields = _FIELDS.pack(*ticket[:4], *ticket.sender)
        texts = ",".join(ticket.attesters).encode(), ticket.site.encode(), ticket.home, ticket.path
        return b64url_encode(
            _VERSION + self._ciphers[0].encrypt(fields + b" ".join(texts), [_VERSION])
        )

    def open(self, sealed: bytes) -> Ticket | None:
        """Returns the decrypted ticket, or None if it is invalid. It does not check the expiry."""
        data = b64url_decode(sealed)
        for cipher in self._ciphers if data[:1] == _VERSION and len(data) > _FIELDS.size else ():
            try:
                plain = cipher.decrypt(data[1:], [_VERSION])
            except InvalidTag:
                continue
            nonce, expiry_s, hops, proof, kind, key = _FIELDS.unpack_from(plain)
            attesters, site, home, path = plain[_FIELDS.size :].split(b" ", 3)
            names = tuple(attesters.decode().split(","))
            sender = Sender(kind, key)
            return Ticket(
                nonce, expiry_s, hops, Proof(proof), sender, names, site.decode(), home, path
            )
        return None

    def attest(self, sealed: bytes, attester: str) -> bytes:
        """Returns the named attester's attestation for an encrypted ticket."""
        return _attestation(self._keys[0], sealed, attester)

    def are_from(
        self, attesters: Sequence[str], sealed: bytes, attestations: Sequence[bytes]
    ) -> bool:
        """Whether exactly these attesters made the attestations for the ticket, in this order."""
        return len(attestations) == len(attesters) and all(
            any(
                hmac.compare_digest(attestation, _attestation(key, sealed, attester))
                for key in self._keys
            )
            for attester, attestation in zip(attesters, attestations, strict=True)
        )


def _attestation(key: bytes, sealed: bytes, attester: str) -> bytes:
    return b64url_encode(
        hmac.digest(key, b"%b %b" % (attester.encode(), sealed), "sha256")[:_ATTESTATION_BYTES]
    )
