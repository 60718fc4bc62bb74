"""Seals: encrypted messages that a client carries from an mbox to an AS's proxy."""

import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from mpproxy.auth.base64url import b64url_decode, b64url_encode

ID_BYTES = 8
SECRET_BYTES = 64

_VERSION = b"\x01"
_HEAD_BYTES = 1 + ID_BYTES
_FIELDS = struct.Struct("!IB")  # The expiry, and the length of the address.


class Seal(NamedTuple):
    """The content of a seal: an attestation for the proxy to release to one client."""

    address: bytes  # The only client address to which the proxy may release the attestation.
    expiry_s: int
    attestation: bytes
    return_url: bytes  # The proxy redirects here, with a dot and the attestation appended.


class SealingKey(NamedTuple):
    """An AES-SIV key that only one mbox and one proxy have."""

    id: bytes
    secret: bytes

    def seal(self, seal: Seal) -> bytes:
        """Returns the seal encrypted, in URL-safe base 64."""
        head = _VERSION + self.id
        fields = _FIELDS.pack(seal.expiry_s, len(seal.address))
        plain = b"%b%b%b %b" % (fields, seal.address, seal.attestation, seal.return_url)
        return b64url_encode(head + AESSIV(self.secret).encrypt(plain, [head]))

    def open(self, sealed: bytes) -> Seal | None:
        """Returns the decrypted seal, or None if it is invalid. It does not check the expiry."""
        data = b64url_decode(sealed)
        try:
            plain = AESSIV(self.secret).decrypt(data[_HEAD_BYTES:], [data[:_HEAD_BYTES]])
            expiry_s, size = _FIELDS.unpack_from(plain)
        except (InvalidTag, ValueError, struct.error):
            return None
        end = _FIELDS.size + size
        attestation, _, return_url = plain[end:].partition(b" ")
        return Seal(plain[_FIELDS.size : end], expiry_s, attestation, return_url)


def key_id_of(sealed: bytes) -> bytes:
    """Returns the id of the key that an encrypted seal names, or b"" if it is malformed."""
    head = b64url_decode(sealed[: _HEAD_BYTES * 4 // 3])
    return head[1:] if head[:1] == _VERSION else b""
