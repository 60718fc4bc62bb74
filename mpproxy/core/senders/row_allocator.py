"""Assigns rows of the sender table, and evicts idle senders when the table is full."""

import struct
from collections.abc import Callable, Iterator

import numpy as np

from mpproxy.core.base.units import SECOND
from mpproxy.core.base.verdicts import Malformed
from mpproxy.core.senders.identity import Sender, SenderKind, SenderProfile
from mpproxy.core.senders.table import LOSSY, SenderTable

IDLE_S = 10  # A row may be evicted once its sender has sent no request or packet for this long.
_SEARCH_GAP_S = 1  # The least time between searches for idle rows, since each reads every row.
_SEARCH_FRACTION = 16  # One search finds candidates for eviction in up to 1/16 of the rows.
_RECLASSIFY_BATCH_ROWS = 64  # About a millisecond's work, for which a new sender may have to wait.
_ROW_REQUEST = struct.Struct("=HB16sBII")
_OWN_ROW_KINDS = set(SenderKind) - {SenderKind.FREE, SenderKind.CATCH_ALL}
ROW_REPLY = struct.Struct("=I")


def row_request(site: int, sender: SenderProfile) -> bytes:
    """Encodes the message with which another process asks the row allocator for a sender's row."""
    return _ROW_REQUEST.pack(site, *sender.identity, *sender[1:])


class RowAllocator:
    """The only code that adds and removes rows. It runs in the supervisor.

    If the table is full and no row is idle, a new sender gets its site's catch-all row.
    """

    def __init__(self, table: SenderTable) -> None:
        self._table = table
        self._candidates: list[int] = []
        self._next_search_s = 0
        self.evicted = 0
        self.turned_away = 0  # How often a sender got the catch-all row for lack of room.

    def answer(self, request: bytes, now_ns: int) -> bytes:
        """Answers a `row_request`. Raises `Malformed`, since the asking process is not trusted."""
        if len(request) != _ROW_REQUEST.size:
            raise Malformed("a row request of the wrong length")
        site, kind, key, *rest = _ROW_REQUEST.unpack(request)
        if site >= self._table.sites or kind not in _OWN_ROW_KINDS:
            raise Malformed("a row request for no such site or kind of sender")
        return ROW_REPLY.pack(self.assign(site, SenderProfile(Sender(kind, key), *rest), now_ns))

    def assign(self, site: int, sender: SenderProfile, now_ns: int) -> int:
        """Returns the index of the sender's row, adding one if needed, and marks it as active."""
        table = self._table
        now_s = now_ns // SECOND
        index = table.find(site, sender)
        if index is None:
            index = self._free_row(now_s)
            if index is None:
                self.turned_away += 1
                return site
            table.insert(index, site, sender)
        table.activity[index].requested_s = now_s
        return index

    def clear_site(self, site: int) -> None:
        """Forgets that a site's senders passed the gate, before a new site reuses its number."""
        rows = self._table.array
        is_in_site = rows["site"] == site
        self._table.requested_s[is_in_site] = 0
        rows["verified_s"][is_in_site] = 0

    def renumber_tiers(self, site: int, numbers: list[int]) -> None:
        """Changes each of the site's rows from tier `n` to tier `numbers[n]`."""
        rows = self._table.array
        own = np.flatnonzero(rows["site"] == site)
        rows["tier"][own] = np.array([*numbers, 0], np.uint8).take(rows["tier"][own], mode="clip")

    def reclassify(
        self, profile_of: Callable[[int, bytes], SenderProfile | None]
    ) -> Iterator[None]:
        """Updates the tier and the AS in each address's row, and yields after each batch.

        `profile_of` takes a site's number and a packed address. If it returns None, the row is left
        as it is.
        """
        for index in range(self._table.sites, len(self._table.array)):
            row = self._table.rows[index]
            if row.kind in (SenderKind.IPV4, SenderKind.IPV6):
                packed = bytes(row.key)[12 if row.kind == SenderKind.IPV4 else 0 :]
                if sender := profile_of(row.site, packed):
                    row.tier, row.asn = sender.tier, sender.asn
            if not index % _RECLASSIFY_BATCH_ROWS:
                yield

    def _free_row(self, now_s: int) -> int | None:
        """Returns an unused row, or else evicts an idle one. Returns None if there is neither."""
        used = len(self._table.array)
        if used < self._table.size:
            return used
        if now_s >= self._next_search_s:  # The earlier candidates are stale by now.
            self._next_search_s = now_s + _SEARCH_GAP_S
            self._candidates = self._search(now_s)
        while self._candidates:
            index = self._candidates.pop()
            last_packet_s = self._table.rows[index].last_packet_ns // SECOND
            if max(self._table.activity[index].requested_s, last_packet_s) <= now_s - IDLE_S:
                self._table.remove(index)
                self.evicted += 1
                return index
        return None

    def _search(self, now_s: int) -> list[int]:
        """Returns idle rows to evict, with the best candidate last.

        The least recently active rows go first. Eviction erases a sender's loss history, so lossy
        rows are chosen only if no other row is idle, and then the lowest LLR goes first.
        """
        rows = self._table.array
        seen_s = np.maximum(
            self._table.requested_s, (rows["last_packet_ns"] // SECOND).astype("u4")
        )
        idle = seen_s <= now_s - IDLE_S
        idle[: self._table.sites] = False
        chosen = np.flatnonzero(idle & (rows["flags"] & LOSSY == 0))
        worth = seen_s[chosen]
        if not len(chosen):
            chosen = np.flatnonzero(idle)
            worth = rows["llr"][chosen]
        count = len(rows) // _SEARCH_FRACTION + 1
        return [int(index) for index in chosen[np.argsort(worth)[:count]][::-1]]
