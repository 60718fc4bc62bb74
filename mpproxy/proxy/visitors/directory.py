"""One site's part of a table of visitors."""

import time
from collections.abc import Sequence

from mpproxy.auth.visitor_keys import VisitorKeys
from mpproxy.core.senders.identity import Sender
from mpproxy.core.senders.visitor_table import Visitor, VisitorTable


class Directory:
    """Finds entries under any of the secrets, so that a change of secret forgets nobody."""

    def __init__(self, table: VisitorTable, secrets: Sequence[bytes], site: str) -> None:
        self.table = table
        self._hashes = [VisitorKeys(secret, site) for secret in secrets]

    def keys_of(self, purpose: bytes, text: bytes) -> list[int]:
        """The first key is the one under which new entries are stored."""
        return [keys.of(purpose, text) for keys in self._hashes]

    def keys_of_sender(self, sender: Sender) -> list[int]:
        return [keys.of_sender(sender) for keys in self._hashes]

    def find(self, keys: list[int], now_s: int) -> Visitor | None:
        return next(filter(None, (self.table.find(key, now_s) for key in keys)), None)


def unix_lead_s() -> float:
    """Returns how far Unix time is ahead of the monotonic clock."""
    return time.time() - time.monotonic()
