"""Tokens: proof, obtained by a redirect, that a sender receives what is sent to its address."""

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
LENGTH = 32  # In characters of base 32.
# The version and the proof, the expiry in Unix seconds, and the count of earlier redirects in a
# row.
_FIELDS = struct.Struct("!BIB")
_TAG_BYTES = 14
# A token is one DNS label, in lower case because browsers and resolvers do not preserve case.
_SHAPE = re.compile(r"[a-z2-7]{32}")
_STEPS = 4  # The expiry is rounded up to a multiple of the lifetime divided by this.
_HOP_S = 5  # The time for one redirect: a DNS lookup and two handshakes on a poor network.
_REMEMBERED = 4096  # The size of the caches of issued and verified tokens.


class Proof(IntEnum):
    """How a sender's address was verified. A token carries this value under its MAC."""

    HANDSHAKE = 1
    REDIRECT = 2
    FALLBACK = 3  # Given in place of MULTIPATH when the mboxes saw different addresses.
    REDUCED = 4  # MULTIPATH, but avoiding an mbox that was down.
    MULTIPATH = 5
    SOURCE_AS = 6


def looks_like_token(text: str) -> bool:
    return _SHAPE.fullmatch(text) is not None


def hops_so_far(token: str, now_s: int, lifetime_s: int) -> int:
    """Returns how many redirects in a row a client has had, judging by its rejected token.

    This detects redirect loops. The count cannot be verified, and need not be: a client that lies
    only cuts its own attempts short.
    """
    if not looks_like_token(token):
        return 0
    _, expiry_s, hops = _FIELDS.unpack_from(_decode(token))
    return int(hops) + 1 if abs(expiry_s - lifetime_s - now_s) <= _HOP_S else 1


class Tokens:
    """Issues tokens with the first secret, and accepts those of any secret."""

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
        """Returns a token for this sender at this site, valid for at least `lifetime_s`."""
        # Expiry moves in steps, so that a sender's requests agree on one host name for a while.
        # Within a chain of redirects the steps are short, so that it also tells the time of issue.
        step_s = lifetime_s // _STEPS or 1
        if hops:
            step_s = min(step_s, _HOP_S)
        return self._cached_sign(
            site, sender, now_s - now_s % step_s + step_s + lifetime_s, hops, proof
        )

    def expiry_s(self, token: str, site: str, sender: Sender, proof: Proof = Proof.REDIRECT) -> int:
        """Returns the token's expiry, or 0 if it was not issued for this sender, site and proof."""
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
