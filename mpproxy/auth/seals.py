"""What an mbox sends to an AS's proxy by way of the client, under a key that only the two have."""

import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from mpproxy.auth.base64url import b64url_decode, b64url_encode

ID_BYTES = 8
SECRET_BYTES = 64

_VERSION = b"\x01"
_HEAD_BYTES = 1 + ID_BYTES
_FIELDS = struct.Struct("!IB")


class Seal(NamedTuple):
    address: bytes  # The only one that may have the share.
    expiry_s: int
    share: bytes
    return_url: bytes  # The share goes at its end, after a dot.


class SealingKey(NamedTuple):
    id: bytes
    secret: bytes

    def seal(self, seal: Seal) -> bytes:
        head = _VERSION + self.id
        fields = _FIELDS.pack(seal.expiry_s, len(seal.address))
        plain = b"%b%b%b %b" % (fields, seal.address, seal.share, seal.return_url)
        return b64url_encode(head + AESSIV(self.secret).encrypt(plain, [head]))

    def open(self, sealed: bytes) -> Seal | None:
        data = b64url_decode(sealed)
        try:
            plain = AESSIV(self.secret).decrypt(data[_HEAD_BYTES:], [data[:_HEAD_BYTES]])
            expiry_s, size = _FIELDS.unpack_from(plain)
        except (InvalidTag, ValueError, struct.error):
            return None
        end = _FIELDS.size + size
        share, _, return_url = plain[end:].partition(b" ")
        return Seal(plain[_FIELDS.size : end], expiry_s, share, return_url)


def key_id_of(sealed: bytes) -> bytes:
    head = b64url_decode(sealed[: _HEAD_BYTES * 4 // 3])
    return head[1:] if head[:1] == _VERSION else b""
