"""Shares one table of visitors with the fleet. docs/fleet.md describes the entries.

A shard is a few neighbouring buckets, and travels whole. Redis holds only the last copy that was
written, so each mbox merges the copies that it reads, and sends its own if it then holds more.
"""

import asyncio
import base64
import time
from collections.abc import Mapping

import numpy as np

from mpproxy.core.base.units import U32
from mpproxy.core.senders.visitor_table import ENTRY, WAYS, Entries, VisitorTable
from mpproxy.fleet.replication import ReplicatedEntry

SHARD_BUCKETS = 4  # With a million regulars, a shard is 2 kB of text.

_FORMAT = 1  # It is part of the map's name, so mboxes with different formats never meet.
_POLL_S = 0.1
_BYTES_A_SECOND = 1 << 20  # What one mbox may send of one table.
_OVERHEAD_BYTES = 128  # Of an entry's key, stamp and framing.
_MOST_SHARD_CHARACTERS = SHARD_BUCKETS * WAYS * ENTRY.itemsize * 4 // 3
# Mboxes whose clocks differ can disagree about a shard for a long time. So a shard that has not
# changed here is sent again only this many times in each period.
_REPAIRS, _REPAIR_PERIOD_S = 4, 600.0
_DAY_S = 86400


class VisitorShards:
    """The `ReplicatedMap` of one table. Each key is the number of a shard."""

    def __init__(self, table: VisitorTable) -> None:
        self.name = f"{table.name}.{_FORMAT}"
        self.unsent: set[str] = set()
        self._table = table
        self._count = table.buckets // SHARD_BUCKETS
        self._versions = table.versions.reshape(self._count, SHARD_BUCKETS)
        # The versions when we last sent each shard, or compared it with Redis's copy.
        self._settled = np.zeros_like(self._versions)
        self._is_lacking = np.zeros(self._count, np.bool_)  # Redis's copy lacks something of ours.
        self._first_end_s = np.full(self._count, U32, np.uint32)  # In Redis's copy.
        self._stamps = [0] * self._count  # Of Redis's copies.
        self._repairs = np.zeros(self._count, np.uint8)
        self._period_end_s = 0.0
        self._allowance_bytes = 0.0
        self._polled_s = 0.0
        self._next = 0  # Shards take turns, so that busy ones cannot use up the whole allowance.

    def keys(self) -> list[str]:
        """Returns none, since `poll` releases them at a bounded rate.

        By its turn, a shard has usually been read from Redis, and need not be sent at all.
        """
        self._settled[:] = 0
        self._repairs[:] = 0
        self._first_end_s[:] = U32
        return []

    def entry(self, key: str) -> ReplicatedEntry:
        shard, now_s = int(key), int(time.time())
        self._settled[shard] = self._versions[shard]  # First, so that no later write is missed.
        self._is_lacking[shard] = False
        self._first_end_s[shard] = U32
        held = self._held(shard, now_s)
        # Even an empty shard stays for a while, so that an mbox whose copy it replaced can notice.
        last_end_s = int(held["until_s"].max(initial=0)) + self._table.keep_s
        return ReplicatedEntry(
            max(time.time_ns(), self._stamps[shard] + 1),
            base64.b64encode(held.tobytes()).decode(),
            max(last_end_s, now_s + _DAY_S),
        )

    async def take(self, entries: Mapping[str, ReplicatedEntry]) -> None:
        now_s = int(time.time())
        copies: dict[int, Entries] = {}
        for key, entry in entries.items():
            if (shard := self._shard_named(key)) is not None:
                self._stamps[shard] = entry.stamp
                copies[shard] = self._decode(shard, entry.body, now_s)
        if not copies:
            return
        has_news = (self._versions != self._settled).any(axis=1)
        self._table.merge(np.frombuffer(b"".join(map(bytes, copies.values())), ENTRY), now_s)
        for shard, copy in copies.items():
            versions = self._versions[shard].copy()
            is_lacking = not _rows(self._held(shard, now_s)) <= _rows(copy)
            if not (is_lacking and has_news[shard]):  # News does not count as a repair.
                self._settled[shard] = versions
            self._is_lacking[shard] = is_lacking
            self._first_end_s[shard] = copy["until_s"].min(initial=U32)

    async def run(self) -> None:
        while True:
            self.poll(int(time.time()), time.monotonic())
            await asyncio.sleep(_POLL_S)

    def poll(self, now_s: int, monotonic_s: float) -> None:
        """Moves the shards that should be sent to `unsent`, as far as the allowance goes."""
        earned_bytes = (monotonic_s - self._polled_s) * _BYTES_A_SECOND
        self._allowance_bytes = min(self._allowance_bytes + earned_bytes, _BYTES_A_SECOND / 2)
        self._polled_s = monotonic_s
        if monotonic_s >= self._period_end_s:
            self._period_end_s = monotonic_s + _REPAIR_PERIOD_S
            self._repairs[:] = 0
        if self.unsent:  # Redis is slow, or out of reach.
            return
        has_news = np.zeros(self._count, np.bool_)
        has_news[np.flatnonzero(self._versions != self._settled) // SHARD_BUCKETS] = True
        is_outdated = self._first_end_s < max(self._table.horizon_s(now_s) - _DAY_S, 0)
        needs_repair = (self._is_lacking | is_outdated) & (self._repairs < _REPAIRS)
        due = np.flatnonzero(has_news | needs_repair)
        for shard in map(int, np.roll(due, -int(np.searchsorted(due, self._next)))):
            if self._allowance_bytes <= 0:
                break
            self._allowance_bytes -= self._held(shard, now_s).nbytes * 4 / 3 + _OVERHEAD_BYTES
            self._repairs[shard] += not has_news[shard]
            self._next = shard + 1
            self.unsent.add(str(shard))

    def _held(self, shard: int, now_s: int) -> Entries:
        buckets = range(shard * SHARD_BUCKETS, (shard + 1) * SHARD_BUCKETS)
        return self._table.entries(buckets, self._table.horizon_s(now_s))

    def _shard_named(self, key: str) -> int | None:
        is_number = len(key) < 10 and key.isdecimal() and str(int(key)) == key
        return int(key) if is_number and int(key) < self._count else None

    def _decode(self, shard: int, body: str, now_s: int) -> Entries:
        """Returns the entries that can be right. A bad copy counts as empty, and gets repaired."""
        try:
            fits = len(body) <= _MOST_SHARD_CHARACTERS
            rows = np.frombuffer(base64.b64decode(body if fits else "", validate=True), ENTRY)
        except ValueError:
            return np.empty(0, ENTRY)
        belongs = rows["key"] % self._table.buckets // SHARD_BUCKETS == shard
        return rows.compress(belongs & (rows["seen_s"] < now_s + _DAY_S))


def _rows(entries: Entries) -> set[bytes]:
    return set(entries.view(f"V{ENTRY.itemsize}").tolist())
