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
#: A member's entry is stored and shared for this long after its end. Otherwise an mbox that missed
#: a logout would bring the login back.
MEMBER_KEEP_S = 30 * 86400

ENTRY = np.dtype(
    [("key", "<u8"), ("since_s", "<u4"), ("seen_s", "<u4"), ("until_s", "<u4"), ("value", "<u4")]
)
Entries = NDArray[Any]

_ENTRY = struct.Struct("<Q4I")
_BUCKET_BYTES = WAYS * _ENTRY.size
_FREE = 1 << 33  # The youth of an empty place. Less any time, it still exceeds `NOT_YET`.
_BUCKETS_AT_ONCE = 1024  # Bounds the memory of a merge and of a count, which copy whole buckets.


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

    def __init__(
        self, name: str, buckets: int, memory: Memory = UNPROTECTED, keep_s: int = 0
    ) -> None:
        """For `keep_s` after an entry has expired, it still overrules its older versions."""
        writers = Process.WORKER | Process.ADMIN | Process.SAVER
        self.name = name
        self.buckets = buckets
        self.keep_s = keep_s
        self._bytes = memory.numbers(name, c.c_uint8, buckets * _BUCKET_BYTES, writers)
        self._grid: Entries = np.frombuffer(self._bytes, ENTRY).reshape(buckets, WAYS)
        #: How often each bucket has been written, or zero if never. An unwritten bucket is not
        #: read, so it takes no memory.
        self.versions: NDArray[np.uint32] = np.frombuffer(
            memory.array(name, c.c_uint32, buckets, writers), np.uint32
        )
        self._turned_away = memory.numbers(name, c.c_uint64, 1, writers)
        # This process's last count of each bucket, which holds until a write or an expiry.
        self._counts = np.zeros(buckets, np.uint8)
        self._counted_versions = np.zeros(buckets, np.uint32)
        self._counts_end_s = np.zeros(buckets, np.uint32)
        self._counted_s = 0

    @property
    def turned_away(self) -> int:
        """How many visitors have found their bucket full."""
        return int(self._turned_away[0])

    @property
    def writes(self) -> int:
        """How many entries have been written. While this stays the same, so does the table."""
        return int(self.versions.sum(dtype=np.uint64))

    def horizon_s(self, now_s: int) -> int:
        """Returns the time beyond which an entry must last to be worth storing and sharing."""
        return max(now_s - self.keep_s, 0)

    def find(self, key: int, now_s: int) -> Visitor | None:
        """Returns the key's entry, unless it has none or that has expired."""
        if (way := self._way_of(key)) is None:
            return None
        visitor = self._read(key % self.buckets, way)
        return visitor if visitor.key == key and visitor.until_s > now_s else None

    def put(self, visitor: Visitor, now_s: int, evicts_repeats: bool = False) -> None:
        """Adds an entry if there is room, or replaces the one that has its key.

        With `evicts_repeats`, a full bucket gives up the youngest entry whose `value` an older one
        has too. So one member cannot fill the table by logging in again and again.
        """
        bucket = visitor.key % self.buckets
        if (way := self._way_of(visitor.key)) is None:
            youth = _youth(self._grid[bucket], now_s)
            own = visitor.since_s if visitor.until_s > now_s else _FREE - visitor.until_s
            if youth[way := int(youth.argmax())] <= own:
                way = _youngest_repeat(self._grid[bucket]) if evicts_repeats else None
            if way is None:
                self._turned_away[0] += 1
                return
        elif _precedence(visitor) < _precedence(old := self._read(bucket, way)):
            # The old version is from this same second, or from an mbox whose clock is ahead. Its
            # copies must not undo this change.
            visitor = visitor._replace(seen_s=min(old.seen_s + 1, U32))
        self._grid[bucket, way] = visitor
        self.versions[bucket] += 1

    def entries(self, buckets: range, after_s: int) -> Entries:
        """Returns a copy of these buckets' entries that last beyond `after_s`."""
        written = buckets.start + np.flatnonzero(self.versions[buckets.start : buckets.stop])
        entries: Entries = self._grid.take(written, axis=0).ravel()
        return entries.compress(entries["until_s"] > max(after_s, 0))

    def count(self, now_s: int) -> int:
        """Returns how many entries are live, leaving out those who are not regulars yet."""
        versions = self.versions.copy()
        is_stale = (versions != self._counted_versions) | (self._counts_end_s <= now_s)
        stale = np.flatnonzero((is_stale | (now_s < self._counted_s)) & (versions > 0))
        for start in range(0, len(stale), _BUCKETS_AT_ONCE):
            buckets = stale[start : start + _BUCKETS_AT_ONCE]
            held = self._grid.take(buckets, axis=0)
            is_counted = (held["until_s"] > now_s) & (held["since_s"] != NOT_YET)
            self._counts[buckets] = is_counted.sum(axis=1)
            self._counts_end_s[buckets] = np.where(is_counted, held["until_s"], U32).min(axis=1)
        self._counted_versions = versions
        self._counted_s = now_s
        return int(self._counts.sum())

    def merge(self, entries: Entries, now_s: int) -> int:
        """Adds entries from a file or another mbox, and returns how many writes that took.

        A visitor keeps the earlier of two `since_s`, and the rest of the later version. The order
        of merges does not matter, unless a full bucket turns away one version of a visitor.
        """
        entries = entries.compress(entries["until_s"] > self.horizon_s(now_s))
        entries = entries.take(np.lexsort((entries["key"], self._buckets_of(entries))))
        buckets = self._buckets_of(entries)
        places = np.arange(len(entries)) - np.searchsorted(buckets, buckets)

        # At a start nearly every bucket is unwritten, and takes its entries with no comparisons.
        is_repeat = np.append(False, entries["key"][1:] == entries["key"][:-1])[: len(entries)]
        is_plain = ~np.isin(buckets, buckets[is_repeat | (places >= WAYS)])
        is_plain &= self.versions[buckets] == 0
        self._grid.put(buckets[is_plain] * WAYS + places[is_plain], entries.compress(is_plain))
        np.add.at(self.versions, buckets[is_plain], np.uint32(1))
        writes = int(is_plain.sum())

        rest = np.flatnonzero(~is_plain)
        rest = rest[np.argsort(places[rest], kind="stable")]
        for turn in np.split(rest, np.flatnonzero(np.diff(places[rest])) + 1):
            for start in range(0, len(turn), _BUCKETS_AT_ONCE):
                new = entries.take(turn[start : start + _BUCKETS_AT_ONCE])
                writes += self._merge_one_to_a_bucket(new, now_s)
        return writes

    def _merge_one_to_a_bucket(self, new: Entries, now_s: int) -> int:
        buckets = self._buckets_of(new)
        held = self._grid.take(buckets, axis=0)
        matches = held["key"] == new["key"][:, None]
        is_known = matches.any(axis=1)
        # Keys break ties, so that every mbox keeps the same entries in a full bucket.
        youth = _youth(held, now_s)
        most_youth = youth.max(axis=1)
        is_youngest = youth == most_youth[:, None]
        youngest = np.where(is_youngest, np.maximum(held["key"], 1), 0).argmax(axis=1)
        ways = np.where(is_known, matches.argmax(axis=1), youngest)
        old = held.take(np.arange(len(new)) * WAYS + ways)

        is_version = is_known & (old["until_s"] > self.horizon_s(now_s))
        merged = np.where(is_version & ~_is_later(new, old), old, new)
        merged["since_s"][is_version] = np.minimum(old["since_s"], new["since_s"])[is_version]

        own = _youth(new, now_s)
        has_room = (own < most_youth) | ((own == most_youth) & (new["key"] < old["key"]))
        changes = np.flatnonzero(np.where(is_known, merged != old, has_room))
        self._turned_away[0] += int((~is_known & ~has_room & (new["until_s"] > now_s)).sum())

        # A worker may have written meanwhile, and a logout must not be overwritten.
        slots = buckets[changes] * WAYS + ways[changes]
        is_intact = self._grid.take(slots) == old[changes]
        self._grid.put(slots[is_intact], merged[changes[is_intact]])
        self.versions[buckets[changes[is_intact]]] += 1
        again = new[changes[~is_intact]]
        return int(is_intact.sum()) + (len(again) and self._merge_one_to_a_bucket(again, now_s))

    def _buckets_of(self, entries: Entries) -> NDArray[np.intp]:
        buckets: NDArray[np.intp] = (entries["key"] % self.buckets).astype(np.intp)
        return buckets

    def _read(self, bucket: int, way: int) -> Visitor:
        return Visitor._make(_ENTRY.unpack_from(self._bytes, (bucket * WAYS + way) * _ENTRY.size))

    def _way_of(self, key: int) -> int | None:
        if not self.versions[bucket := key % self.buckets]:
            return None
        entries = bytes(self._bytes[bucket * _BUCKET_BYTES : (bucket + 1) * _BUCKET_BYTES])
        at = entries.find(wanted := key.to_bytes(8, "little"))
        while at > 0 and at % _ENTRY.size:  # Other fields happen to spell the key.
            at = entries.find(wanted, at + 1)
        return None if at < 0 else at // _ENTRY.size


def _youth(entries: Entries, now_s: int) -> NDArray[np.int64]:
    """Ranks entries by how readily they give up their places.

    An empty place goes first, then the entry that expired longest ago, and then the newest visitor.
    """
    until_s = entries["until_s"].astype(np.int64)
    return np.where(until_s > now_s, entries["since_s"], _FREE - until_s)


def _youngest_repeat(entries: Entries) -> int | None:
    by_age = np.argsort(entries["since_s"], kind="stable")
    repeats = np.delete(by_age, np.unique(entries["value"][by_age], return_index=True)[1])
    return int(repeats[-1]) if len(repeats) else None


def _precedence(visitor: Visitor) -> tuple[int, int, int]:
    """Orders the versions of one entry. Within one second, a logout beats a login."""
    return visitor.seen_s, -visitor.until_s, visitor.value


def _is_later(new: Entries, old: Entries) -> NDArray[np.bool_]:
    """Compares whole arrays by `_precedence`."""
    wins_tie = np.where(
        new["until_s"] == old["until_s"],
        new["value"] > old["value"],
        new["until_s"] < old["until_s"],
    )
    return np.where(new["seen_s"] == old["seen_s"], wins_tie, new["seen_s"] > old["seen_s"])


class VisitorTables(NamedTuple):
    """Regulars and members are kept apart, so that logins cannot take regulars' room."""

    regulars: VisitorTable
    members: VisitorTable

    @classmethod
    def allocate(cls, memory: Memory = UNPROTECTED) -> "VisitorTables":
        return cls(
            VisitorTable("regulars", REGULAR_BUCKETS, memory),
            VisitorTable("members", MEMBER_BUCKETS, memory, MEMBER_KEEP_S),
        )
