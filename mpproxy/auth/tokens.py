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
VERSION_WITH_WITNESSES = 2  # Its MAC also covers the names of the mboxes that saw the sender.
LENGTH = 32  # In characters of base 32.
# The version and the proof, the expiry in Unix seconds, and the count of earlier redirects in a
# row.
_FIELDS = struct.Struct("!BIB")
_TAG_BYTES = 14
# A token is one DNS label, in lower case because browsers and resolvers do not preserve case.
_SHAPE = re.compile(r"[a-z2-7]{32}")
_STEPS = 4  # The expiry is rounded up to a multiple of the lifetime divided by this.
HOP_S = 5  # The time for one redirect: a DNS lookup and two handshakes on a poor network.
_REMEMBERED = 4096  # The size of the caches of issued and verified tokens.

#: The names of the mboxes that have seen a sender, in any order.
Witnesses = tuple[str, ...]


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
    if len(token) != LENGTH or not (claims := _claims(token)):
        return 0
    expiry_s, hops = claims
    return hops + 1 if abs(expiry_s - lifetime_s - now_s) <= HOP_S else 1


@lru_cache(_REMEMBERED)
def _claims(token: str) -> tuple[int, int] | None:
    """Returns a token's expiry and count of redirects, unverified, or None if it is no token."""
    return _FIELDS.unpack_from(_decode(token))[1:] if looks_like_token(token) else None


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
        witnesses: Witnesses = (),
    ) -> str:
        """Returns a token for this sender at this site, valid for at least `lifetime_s`."""
        # Expiry moves in steps, so that a sender's requests agree on one host name for a while.
        # Within a chain of redirects the steps are short, so that it also tells the time of issue.
        step_s = lifetime_s // _STEPS or 1
        if hops:
            step_s = min(step_s, HOP_S)
        expiry_s = now_s - now_s % step_s + step_s + lifetime_s
        return self._cached_sign(site, sender, expiry_s, hops, proof, witnesses)

    def expiry_s(
        self,
        token: str,
        site: str,
        sender: Sender,
        proof: Proof = Proof.REDIRECT,
        witnesses: Witnesses = (),
    ) -> int:
        """Returns the token's expiry, or 0 if it was not issued with exactly these arguments."""
        if len(token) != LENGTH:
            return 0
        return self._cached_verify(token, site, sender, proof, witnesses)

    def _sign(
        self,
        site: str,
        sender: Sender,
        expiry_s: int,
        hops: int,
        proof: Proof,
        witnesses: Witnesses,
    ) -> str:
        fields = _FIELDS.pack(_first_byte(proof, witnesses), expiry_s, hops)
        tag = _tag(self._keys[0], fields, site, sender, witnesses)
        return base64.b32encode(fields + tag).decode().lower()

    def _verify(
        self, token: str, site: str, sender: Sender, proof: Proof, witnesses: Witnesses
    ) -> int:
        if not looks_like_token(token):
            return 0
        raw = _decode(token)
        fields, tag = raw[: _FIELDS.size], raw[_FIELDS.size :]
        kind, expiry_s, _ = _FIELDS.unpack(fields)
        if kind != _first_byte(proof, witnesses):
            return 0
        tags = (_tag(key, fields, site, sender, witnesses) for key in self._keys)
        return int(expiry_s) if any(hmac.compare_digest(tag, each) for each in tags) else 0


def _decode(token: str) -> bytes:
    return base64.b32decode(token, casefold=True)


def _first_byte(proof: Proof, witnesses: Witnesses) -> int:
    return (VERSION_WITH_WITNESSES if witnesses else VERSION) << 4 | proof


def _tag(key: bytes, fields: bytes, site: str, sender: Sender, witnesses: Witnesses) -> bytes:
    text = "\0".join((site, *sorted(witnesses)))  # No name has a zero byte.
    message = b"".join((fields, bytes((sender.kind,)), sender.key, text.encode()))
    return hmac.digest(key, message, "sha256")[:_TAG_BYTES]
