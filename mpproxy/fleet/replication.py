"""Replicates last-writer-wins maps among the mboxes, through Redis.

Every mbox keeps a whole copy of each map. Redis only passes changes on, and may lose its data at
any time. docs/fleet.md describes the keys.
"""

import secrets
from collections.abc import Awaitable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

_BATCH_ENTRIES = 500

# A Lua script that stores each entry that is newer than Redis's, and then deletes expired entries.
# KEYS are the hash of entries, the sorted set of their change numbers, the sorted set of their
# expiry times, and the change counter. ARGV has a key, an expiry time and a value for each entry. A
# value begins with its format version and a fixed-width stamp, so comparing text compares stamps.
_PUT = """
for at = 1, #ARGV, 3 do
    local old = redis.call('HGET', KEYS[1], ARGV[at])
    if not old or string.sub(old, 1, 22) < string.sub(ARGV[at + 2], 1, 22) then
        redis.call('HSET', KEYS[1], ARGV[at], ARGV[at + 2])
        redis.call('ZADD', KEYS[2], redis.call('INCR', KEYS[4]), ARGV[at])
        redis.call('ZADD', KEYS[3], ARGV[at + 1], ARGV[at])
    end
end
local now = redis.call('TIME')[1]
for _, key in ipairs(redis.call('ZRANGEBYSCORE', KEYS[3], 0, now, 'LIMIT', 0, 1000)) do
    redis.call('HDEL', KEYS[1], key)
    redis.call('ZREM', KEYS[2], key)
    redis.call('ZREM', KEYS[3], key)
end
"""


class ReplicatedEntry(NamedTuple):
    """One value of a replicated map."""

    stamp: int  # Of two entries with one key, the higher wins.
    body: str
    keep_until_s: float = 0  # The Unix time after which Redis may delete the entry.


class ReplicatedMap(Protocol):
    """A map that `Replicator` keeps in step with the other mboxes' copies."""

    name: str
    #: The keys that have changed here, and are still to be sent.
    unsent: set[str]

    def keys(self) -> list[str]:
        """Called when Redis may lack any entry. Returns the keys to send at once."""

    def entry(self, key: str) -> ReplicatedEntry | None: ...

    def take(self, entries: Mapping[str, ReplicatedEntry]) -> Awaitable[None]:
        """Merges entries that were read from Redis, which may include this mbox's own."""


class Replicator:
    """Synchronises the maps over one Redis connection. A new one sends and reads everything."""

    def __init__(self, redis: Any, prefix: str, replicas: Sequence[ReplicatedMap]) -> None:
        self._redis = redis
        self._replicas = {replica.name: replica for replica in replicas}
        self._keys = [f"{prefix}:{name}" for name in ("entries", "editions", "ends", "edition")]
        self._epoch_key = f"{prefix}:epoch"
        self._epoch = ""
        self._version = 0

    async def step(self) -> bool:
        """Fetches one batch of changes, and sends one for each map. Returns True if more remain."""
        pipe = self._redis.pipeline()
        pipe.set(self._epoch_key, secrets.token_hex(8), nx=True).get(self._epoch_key)
        pipe.zrangebyscore(
            self._keys[1], f"({self._version}", "+inf", 0, _BATCH_ENTRIES, withscores=True
        )
        _, epoch, changes, last = await pipe.get(self._keys[3]).execute()
        if epoch == self._epoch and int(last or 0) < self._version:
            # The change counter went backward, so Redis has lost data. A new epoch makes every
            # mbox send all its entries again.
            await self._redis.delete(self._epoch_key, *self._keys)
            return True
        changes = [(key, version) for key, version in changes if version <= int(last or 0)]
        if epoch != self._epoch:  # This is a new connection, or Redis has been emptied.
            self._epoch = epoch
            self._version = 0
            for replica in self._replicas.values():
                replica.unsent.update(replica.keys())
            return True
        if changes:
            await self._fetch([key for key, _ in changes])
            self._version = int(changes[-1][1])
        for replica in self._replicas.values():
            await self._send(replica)
        return len(changes) == _BATCH_ENTRIES or any(
            replica.unsent for replica in self._replicas.values()
        )

    async def _fetch(self, keys: list[str]) -> None:
        by_map: dict[str, dict[str, ReplicatedEntry]] = {}
        for key, value in zip(keys, await self._redis.hmget(self._keys[0], keys), strict=True):
            name, _, own_key = key.partition(" ")
            if name in self._replicas and value and value[:2] == "1 " and value[2:22].isdecimal():
                by_map.setdefault(name, {})[own_key] = ReplicatedEntry(int(value[2:22]), value[23:])
        for name, entries in by_map.items():
            await self._replicas[name].take(entries)

    async def _send(self, replica: ReplicatedMap) -> None:
        arguments: list[object] = []
        for _ in range(min(len(replica.unsent), _BATCH_ENTRIES)):
            if entry := replica.entry(key := replica.unsent.pop()):
                value = f"1 {entry.stamp:020} {entry.body}"
                arguments += f"{replica.name} {key}", entry.keep_until_s, value
        if arguments:
            await self._redis.eval(_PUT, len(self._keys), *self._keys, *arguments)
