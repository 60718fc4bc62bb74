"""Small values that a client carries for the mbox, and can read but not change."""

import hmac
import struct
from collections.abc import Sequence
from typing import Any

from mpproxy.auth.base64url import b64url_decode, b64url_encode
from mpproxy.core.base.keys import derive

_VERSION = b"\x01"
_TAG_BYTES = 16


class SignedValues:
    """Signs numbers of one `struct` layout with the first secret, and accepts any secret's."""

    def __init__(self, secrets: Sequence[bytes], purpose: str, layout: str) -> None:
        self._keys = [derive(secret, purpose) for secret in secrets]
        self._layout = struct.Struct(layout)

    def sign(self, fields: Sequence[int], holder: bytes = b"") -> bytes:
        """Returns the value in URL-safe base 64. It is valid only with the same `holder`."""
        message = _VERSION + self._layout.pack(*fields)
        return b64url_encode(message + _tag(self._keys[0], message + holder))

    def read(self, text: bytes, holder: bytes = b"") -> tuple[Any, ...] | None:
        """Returns the fields, or None unless the value is genuine."""
        data = b64url_decode(text)
        message, tag = data[:-_TAG_BYTES], data[-_TAG_BYTES:]
        if message[:1] != _VERSION or len(message) != 1 + self._layout.size:
            return None
        is_genuine = any(hmac.compare_digest(tag, _tag(k, message + holder)) for k in self._keys)
        return self._layout.unpack(message[1:]) if is_genuine else None


def _tag(key: bytes, message: bytes) -> bytes:
    return hmac.digest(key, message, "sha256")[:_TAG_BYTES]
