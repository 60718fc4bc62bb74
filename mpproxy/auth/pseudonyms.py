"""Pseudonyms: a site's signed statement that the bearer is one particular sender, in some tier."""

import hashlib
import hmac
import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from mpproxy.auth.base64url import b64url_decode, b64url_encode
from mpproxy.core.base.keys import derive

VERSION = 1
ID_BYTES = 16
LONGEST_TIER = 32
_FIELDS = struct.Struct(f"!B{ID_BYTES}sQ")  # Version, id, expiry in Unix seconds. The tier follows.
_SIGNATURE_BYTES = 64
_HINT_BYTES = 8
_TAIL_BYTES = _SIGNATURE_BYTES + _HINT_BYTES
_LONGEST = (_FIELDS.size + LONGEST_TIER + _TAIL_BYTES) * 4 // 3 + 1  # In characters of base 64.
_REMEMBERED = 16384  # The verified pseudonyms that are cached.
# The most failed signature checks in a second. This bounds the CPU that an attacker can use up,
# even one who knows the public key and so can compute hints.
_FORGERIES_A_SECOND = 100


class Pseudonym(NamedTuple):
    """The signed fields of a pseudonym."""

    id: bytes
    expiry_s: int
    tier: str


def signing_key(secret: bytes) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(derive(secret, "pseudonym"))


def id_for(site: str, credential_digest: bytes) -> bytes:
    """Returns a credential's pseudonym id. It uses no key, so revocations survive a key change."""
    return hashlib.sha256(_context("id", site) + credential_digest).digest()[:ID_BYTES]


def issue(key: Ed25519PrivateKey, site: str, pseudonym: Pseudonym) -> str:
    """Returns the signed pseudonym as text."""
    body = _FIELDS.pack(VERSION, pseudonym.id, pseudonym.expiry_s) + pseudonym.tier.encode()
    signed = body + key.sign(_context("pseudonym", site) + body)
    raw = signed + _hint(key.public_key().public_bytes_raw(), site, signed)
    return b64url_encode(raw).decode()


def read(text: str) -> Pseudonym | None:
    """Returns a pseudonym's fields without verifying them, or None if it is malformed."""
    return _fields(raw) if (raw := _decode(text)) else None


class Verifier:
    """Verifies one site's pseudonyms, with a cache. The caller must check expiry and revocation."""

    def __init__(self, site: str, keys: list[Ed25519PublicKey]) -> None:
        self._site = site
        self._keys = {key.public_bytes_raw(): key for key in keys}
        self._genuine: dict[str, Pseudonym] = {}
        self._second = self._forgeries = 0

    def verify(self, text: str, now_s: int) -> Pseudonym | None:
        """Returns the pseudonym if its signature is valid, and otherwise None.

        One that is not yet cached is also refused if it has expired, or if too many signatures have
        failed in this second.
        """
        if known := self._genuine.get(text):
            return known
        if not (raw := _decode(text)) or (pseudonym := _fields(raw)).expiry_s <= now_s:
            return None
        if now_s != self._second:
            self._second = now_s
            self._forgeries = 0
        if self._forgeries >= _FORGERIES_A_SECOND or not self._is_signed(raw):
            return None
        if len(self._genuine) >= _REMEMBERED:
            del self._genuine[next(iter(self._genuine))]
        self._genuine[text] = pseudonym
        return pseudonym

    def _is_signed(self, raw: bytes) -> bool:
        signed, hint = raw[:-_HINT_BYTES], raw[-_HINT_BYTES:]
        body, signature = signed[:-_SIGNATURE_BYTES], signed[-_SIGNATURE_BYTES:]
        for public, key in self._keys.items():
            if hmac.compare_digest(hint, _hint(public, self._site, signed)):
                try:
                    key.verify(signature, _context("pseudonym", self._site) + body)
                except InvalidSignature:
                    self._forgeries += 1
                else:
                    return True
        return False


def _hint(public_key: bytes, site: str, signed: bytes) -> bytes:
    """Returns a cheap MAC that is keyed with the public key, like WireGuard's first MAC.

    It proves nothing, but saves a signature check on forgeries by anyone who lacks that key.
    """
    return hmac.digest(public_key, _context("hint", site) + signed, "sha256")[:_HINT_BYTES]


def _context(purpose: str, site: str) -> bytes:
    """Returns the prefix that ties a hash or a signature to one purpose and one site."""
    return f"mpproxy v{VERSION} {purpose}\0{site}\0".encode()


def _decode(text: str) -> bytes | None:
    if len(text) > _LONGEST or not text.isascii():
        return None
    # Accept only the canonical encoding, or each variant would cost a signature check and a place
    # in the cache.
    raw = b64url_decode(text.encode())
    return raw if len(raw) >= _FIELDS.size + _TAIL_BYTES and raw[0] == VERSION else None


def _fields(raw: bytes) -> Pseudonym:
    _, identifier, expiry_s = _FIELDS.unpack_from(raw)
    return Pseudonym(identifier, expiry_s, raw[_FIELDS.size : -_TAIL_BYTES].decode("latin-1"))
