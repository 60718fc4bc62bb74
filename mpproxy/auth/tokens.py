"""The redirect's token: proof that a sender receives what is sent to its address."""

import base64
import hmac
import re
import struct
from collections.abc import Sequence
from enum import IntEnum

from mpproxy.core.keys import derive
from mpproxy.core.senders import Sender

VERSION = 1
_FIELDS = struct.Struct("!BI")  # Version and proof, then the expiry in Unix seconds.
_TAG_BYTES = 15
# One DNS label, and in lower case because browsers and resolvers do not keep case.
_SHAPE = re.compile(r"[a-z2-7]{32}")
_STEPS = 4


class Proof(IntEnum):
    """How strongly a sender was proved. A token names its own, under its MAC."""

    HANDSHAKE = 1
    REDIRECT = 2


def looks_like_token(text: str) -> bool:
    return _SHAPE.fullmatch(text) is not None


class Tokens:
    """Issues with the first secret, and accepts what any of them issued."""

    def __init__(self, secrets: Sequence[bytes]) -> None:
        self._keys = [derive(secret, "token") for secret in secrets]

    def issue(self, site: str, sender: Sender, now_s: int, lifetime_s: int) -> str:
        # Expiry moves in steps, so that a sender's requests agree on one host name for a while.
        step_s = max(lifetime_s // _STEPS, 1)
        expiry_s = now_s - now_s % step_s + step_s + lifetime_s
        fields = _FIELDS.pack(VERSION << 4 | Proof.REDIRECT, expiry_s)
        return base64.b32encode(fields + _tag(self._keys[0], fields, site, sender)).decode().lower()

    def expiry_s(self, token: str, site: str, sender: Sender) -> int:
        """When this token expires; 0 if it was not issued to this sender for this site."""
        if not looks_like_token(token):
            return 0
        raw = base64.b32decode(token, casefold=True)
        fields, tag = raw[: _FIELDS.size], raw[_FIELDS.size :]
        kind, expiry_s = _FIELDS.unpack(fields)
        if kind != VERSION << 4 | Proof.REDIRECT:
            return 0
        genuine = any(hmac.compare_digest(tag, _tag(k, fields, site, sender)) for k in self._keys)
        return int(expiry_s) if genuine else 0


def _tag(key: bytes, fields: bytes, site: str, sender: Sender) -> bytes:
    message = b"".join((fields, bytes((sender.kind,)), sender.key, site.encode()))
    return hmac.digest(key, message, "sha256")[:_TAG_BYTES]
