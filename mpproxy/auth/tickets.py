"""What a client carries through a chain of redirects, so that no mbox need remember it.

A ticket names those who must each see the client's address. Each adds a share, which is good with
that ticket alone. The site trades the ticket and all its shares for a token.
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
_FIELDS = struct.Struct(f"!{NONCE_BYTES}sIBBB16s")
_SHARE_BYTES = 15


class Ticket(NamedTuple):
    nonce: bytes
    expiry_s: int
    hops: int  # The tries that came just before this one.
    proof: Proof
    sender: Sender
    witnesses: tuple[str, ...]
    site: str
    home: bytes  # The scheme, name and port that the client came by.
    path: bytes


class Tickets:
    """Issues with the first secret, and accepts what any of them issued."""

    def __init__(self, secrets: Sequence[bytes]) -> None:
        self._ciphers = [AESSIV(derive(secret, "ticket", 64)) for secret in secrets]
        self._keys = [derive(secret, "share") for secret in secrets]

    def seal(self, ticket: Ticket) -> bytes:
        """Encrypted as well, since an AS's proxy has no need to know the path."""
        fields = _FIELDS.pack(*ticket[:4], *ticket.sender)
        texts = ",".join(ticket.witnesses).encode(), ticket.site.encode(), ticket.home, ticket.path
        return b64url_encode(
            _VERSION + self._ciphers[0].encrypt(fields + b" ".join(texts), [_VERSION])
        )

    def open(self, sealed: bytes) -> Ticket | None:
        data = b64url_decode(sealed)
        for cipher in self._ciphers if data[:1] == _VERSION and len(data) > _FIELDS.size else ():
            try:
                plain = cipher.decrypt(data[1:], [_VERSION])
            except InvalidTag:
                continue
            nonce, expiry_s, hops, proof, kind, key = _FIELDS.unpack_from(plain)
            witnesses, site, home, path = plain[_FIELDS.size :].split(b" ", 3)
            names = tuple(witnesses.decode().split(","))
            sender = Sender(kind, key)
            return Ticket(
                nonce, expiry_s, hops, Proof(proof), sender, names, site.decode(), home, path
            )
        return None

    def share(self, sealed: bytes, attester: str) -> bytes:
        return _share(self._keys[0], sealed, attester)

    def are_from(self, witnesses: Sequence[str], sealed: bytes, shares: Sequence[bytes]) -> bool:
        """Whether these are just those witnesses' shares, in order."""
        return len(shares) == len(witnesses) and all(
            any(hmac.compare_digest(share, _share(key, sealed, attester)) for key in self._keys)
            for attester, share in zip(witnesses, shares, strict=True)
        )


def _share(key: bytes, sealed: bytes, attester: str) -> bytes:
    return b64url_encode(
        hmac.digest(key, b"%b %b" % (attester.encode(), sealed), "sha256")[:_SHARE_BYTES]
    )
