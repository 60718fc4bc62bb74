"""A bounded table of the visitors that a site knows, in shared memory. It holds only keyed hashes.

The table is set-associative: a key belongs to one bucket of `WAYS` entries. A full bucket keeps
those that it has known longest, so no number of new visitors can push out an older one.
"""

import ctypes as c
import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpproxy.core.base.memory import UNPROTECTED, Memory, Process
from mpproxy.core.base.units import U32

#: With 16 entries to a bucket on average, about one bucket in 10,000 is full.
WAYS = 32
REGULAR_BUCKETS, MEMBER_BUCKETS = 1 << 16, 1 << 14
#: The `since_s` of someone who is not a regular yet. Any other entry may take its place.
NOT_YET = U32

ENTRY = np.dtype(
    [("key", "<u8"), ("since_s", "<u4"), ("seen_s", "<u4"), ("until_s", "<u4"), ("value", "<u4")]
)
Entries = NDArray[Any]

_ENTRY = struct.Struct("<Q4I")
_BUCKET_BYTES = WAYS * _ENTRY.size
_MERGED_AT_ONCE = 8192  # Bounds the memory of a merge, which copies a bucket for each entry.


class Visitor(NamedTuple):
    """One entry. The times are Unix times."""

    key: int
    since_s: int  # When the visitor was first known.
    seen_s: int  # When the entry last changed. Of two versions, the later one wins.
    until_s: int  # When the visitor is forgotten.
    value: int = 0  # A member's id, or the count of visits of someone who is not a regular yet.


class VisitorTable:
    """Workers and the processes that store and share the table all write it, with no lock.

    If two add to one bucket at the same instant, one entry is lost until its visitor is next seen.
    """

    def __init__(self, name: str, buckets: int, memory: Memory = UNPROTECTED) -> None:
        writers = Process.WORKER | Process.ADMIN
        self.name = name
        self.buckets = buckets
        self._bytes = memory.numbers(name, c.c_uint8, buckets * _BUCKET_BYTES, writers)
        self._grid: Entries = np.frombuffer(self._bytes, ENTRY).reshape(buckets, WAYS)
        #: How often each bucket has been written, or zero if never. An unwritten bucket is not
        #: read, so it takes no memory.
        self.versions: NDArray[np.uint32] = np.frombuffer(
            memory.array(name, c.c_uint32, buckets, writers), np.uint32
        )
        self._turned_away = memory.numbers(name, c.c_uint64, 1, writers)

    @property
    def turned_away(self) -> int:
        """How many visitors have found their bucket full."""
        return int(self._turned_away[0])

    def find(self, key: int, now_s: int) -> Visitor | None:
        """Returns the key's entry, unless it has none or that has expired."""
        if (way := self._way_of(key)) is None:
            return None
        at = key % self.buckets * _BUCKET_BYTES + way * _ENTRY.size
        visitor = Visitor._make(_ENTRY.unpack_from(self._bytes, at))
        return visitor if visitor.key == key and visitor.until_s > now_s else None

    def put(self, visitor: Visitor, now_s: int) -> None:
        """Adds an entry if there is room, or replaces the one that has its key."""
        bucket = visitor.key % self.buckets
        if (way := self._way_of(visitor.key)) is None:
            youth = _youth(self._grid[bucket], now_s)
            if youth[way := int(youth.argmax())] <= visitor.since_s:
                self._turned_away[0] += 1
                return
        self._grid[bucket, way] = visitor
        self.versions[bucket] += 1

    def entries(self, buckets: range, after_s: int) -> Entries:
        """Returns a copy of these buckets' entries that last beyond `after_s`."""
        written = buckets.start + np.flatnonzero(self.versions[buckets.start : buckets.stop])
        entries: Entries = self._grid[written].ravel()
        return entries[entries["until_s"] > after_s]

    def count(self, now_s: int) -> int:
        """Returns how many entries are live, leaving out those who are not regulars yet."""
        entries = self.entries(range(self.buckets), now_s)
        return int(np.count_nonzero(entries["since_s"] != NOT_YET))

    def merge(self, entries: Entries, now_s: int) -> None:
        """Adds entries from a file or another mbox. The order of merges does not matter.

        A visitor keeps the earlier of two `since_s`, and the rest of the later version.
        """
        for start in range(0, len(entries), _MERGED_AT_ONCE):
            left = entries[start : start + _MERGED_AT_ONCE]
            while len(left):
                _, firsts = np.unique(left["key"] % self.buckets, return_index=True)
                self._merge_one_to_a_bucket(left[firsts], now_s)
                left = np.delete(left, firsts)

    def _merge_one_to_a_bucket(self, new: Entries, now_s: int) -> None:
        buckets = (new["key"] % self.buckets).astype(np.intp)
        held = self._grid[buckets]
        matches = held["key"] == new["key"][:, None]
        is_known = matches.any(axis=1)
        youth = _youth(held, now_s)
        ways = np.where(is_known, matches.argmax(axis=1), youth.argmax(axis=1))
        old = held[np.arange(len(new)), ways]

        is_tie = new["seen_s"] == old["seen_s"]
        is_later = np.where(is_tie, new["until_s"] < old["until_s"], new["seen_s"] > old["seen_s"])
        merged = np.where(is_later | ~is_known, new, old)
        are_alive = is_known & (np.minimum(old["until_s"], new["until_s"]) > now_s)
        merged["since_s"][are_alive] = np.minimum(old["since_s"], new["since_s"])[are_alive]

        is_wanted = ~is_known & (new["until_s"] > now_s)
        has_room = youth.max(axis=1) > new["since_s"]
        self._turned_away[0] += int((is_wanted & ~has_room).sum())
        changes = (is_known & (merged != old)) | (is_wanted & has_room)
        self._grid[buckets[changes], ways[changes]] = merged[changes]
        self.versions[buckets[changes]] += 1

    def _way_of(self, key: int) -> int | None:
        if not self.versions[bucket := key % self.buckets]:
            return None
        entries = bytes(self._bytes[bucket * _BUCKET_BYTES : (bucket + 1) * _BUCKET_BYTES])
        way, rest = divmod(entries.find(key.to_bytes(8, "little")), _ENTRY.size)
        return None if rest else way


def _youth(entries: Entries, now_s: int) -> NDArray[np.int64]:
    """Returns each entry's `since_s`, or more than any such time if its place is free."""
    return np.where(entries["until_s"] > now_s, entries["since_s"].astype(np.int64), NOT_YET + 1)


class VisitorTables(NamedTuple):
    """Regulars and members are kept apart, so that logins cannot take regulars' room."""

    regulars: VisitorTable
    members: VisitorTable

    @classmethod
    def allocate(cls, memory: Memory = UNPROTECTED) -> "VisitorTables":
        return cls(
            VisitorTable("regulars", REGULAR_BUCKETS, memory),
            VisitorTable("members", MEMBER_BUCKETS, memory),
        )
