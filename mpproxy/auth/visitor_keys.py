"""The keyed hashes under which one site's visitors are stored."""

import hashlib
from typing import NamedTuple

from mpproxy.core.base.keys import derive
from mpproxy.core.senders.identity import Sender


class HashedCredential(NamedTuple):
    """A cookie or an Authorization that may show a member."""

    name: bytes  # The cookie's, or empty.
    keys: list[int]  # One for each secret.


class VisitorKeys:
    """Hashes with one secret. Without it, a stored key does not tell who visited."""

    def __init__(self, secret: bytes, site: str) -> None:
        self._fresh = hashlib.blake2b(key=derive(secret, f"visitors {site}"), digest_size=8)

    def of_sender(self, sender: Sender) -> int:
        return self.of(b"sender", bytes((sender.kind,)) + sender.key)

    def of(self, purpose: bytes, text: bytes) -> int:
        """Returns the 64-bit key for `text`. No `purpose` contains a space."""
        state = self._fresh.copy()
        state.update(b"%b %b" % (purpose, text))
        return int.from_bytes(state.digest(), "little")
