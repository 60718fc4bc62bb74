"""The redirect's token: proof that a sender receives what is sent to its address."""

import base64
import hmac
import re
import struct
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache

from mpproxy.core.base.keys import derive
from mpproxy.core.senders.identity import Sender

VERSION = 1
LENGTH = 32
# Version and proof, the expiry in Unix seconds, and the redirects just before the one with it.
_FIELDS = struct.Struct("!BIB")
_TAG_BYTES = 14
# One DNS label, and in lower case because browsers and resolvers do not keep case.
_SHAPE = re.compile(r"[a-z2-7]{32}")
_STEPS = 4
_HOP_S = 5  # Long enough for a DNS lookup and two handshakes on a poor network.
_REMEMBERED = 4096


class Proof(IntEnum):
    """How strongly a sender was proved. A token names its own, under its MAC."""

    HANDSHAKE = 1
    REDIRECT = 2
    FALLBACK = 3  # Stands in for MULTIPATH, where the mboxes saw different addresses.
    REDUCED = 4  # MULTIPATH, around an mbox that was down.
    MULTIPATH = 5
    SOURCE_AS = 6


def looks_like_token(text: str) -> bool:
    return _SHAPE.fullmatch(text) is not None


def hops_so_far(token: str, now_s: int, lifetime_s: int) -> int:
    """How many redirects in a row a client has had, going by a token that was no good to it.

    This cannot be verified, and need not be: a client that lies only cuts its own tries short.
    """
    if not looks_like_token(token):
        return 0
    _, expiry_s, hops = _FIELDS.unpack_from(_decode(token))
    return int(hops) + 1 if abs(expiry_s - lifetime_s - now_s) <= _HOP_S else 1


class Tokens:
    """Issues with the first secret, and accepts what any of them issued."""

    def __init__(self, secrets: Sequence[bytes]) -> None:
        self._keys = [derive(secret, "token") for secret in secrets]
        self._cached_sign = lru_cache(_REMEMBERED)(self._sign)
        self._cached_verify = lru_cache(_REMEMBERED)(self._verify)

    def issue(
        self,
        site: str,
        sender: Sender,
        now_s: int,
        lifetime_s: int,
        hops: int = 0,
        proof: Proof = Proof.REDIRECT,
    ) -> str:
        # Expiry moves in steps, so that a sender's requests agree on one host name for a while.
        # Within a chain of redirects the steps are short, so that it also tells the time of issue.
        step_s = lifetime_s // _STEPS or 1
        if hops:
            step_s = min(step_s, _HOP_S)
        return self._cached_sign(
            site, sender, now_s - now_s % step_s + step_s + lifetime_s, hops, proof
        )

    def expiry_s(self, token: str, site: str, sender: Sender, proof: Proof = Proof.REDIRECT) -> int:
        """When this token expires; 0 if it was not issued to this sender, site and proof."""
        return self._cached_verify(token, site, sender, proof) if len(token) == LENGTH else 0

    def _sign(self, site: str, sender: Sender, expiry_s: int, hops: int, proof: Proof) -> str:
        fields = _FIELDS.pack(VERSION << 4 | proof, expiry_s, hops)
        return base64.b32encode(fields + _tag(self._keys[0], fields, site, sender)).decode().lower()

    def _verify(self, token: str, site: str, sender: Sender, proof: Proof) -> int:
        if not looks_like_token(token):
            return 0
        raw = _decode(token)
        fields, tag = raw[: _FIELDS.size], raw[_FIELDS.size :]
        kind, expiry_s, _ = _FIELDS.unpack(fields)
        if kind != VERSION << 4 | proof:
            return 0
        genuine = any(hmac.compare_digest(tag, _tag(k, fields, site, sender)) for k in self._keys)
        return int(expiry_s) if genuine else 0


def _decode(token: str) -> bytes:
    return base64.b32decode(token, casefold=True)


def _tag(key: bytes, fields: bytes, site: str, sender: Sender) -> bytes:
    message = b"".join((fields, bytes((sender.kind,)), sender.key, site.encode()))
    return hmac.digest(key, message, "sha256")[:_TAG_BYTES]
