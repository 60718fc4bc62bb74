"""What every mbox keeps a whole copy of. Redis only passes it on, and may lose it at any time."""

import secrets
from collections.abc import Awaitable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

_AT_ONCE = 500

# KEYS: the entries, their editions, their ends, the last edition. ARGV: threes of key, end, value.
# A value begins with its version and its stamp, so the later of two is the greater text.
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
    stamp: int  # Of two entries with one key, the higher wins.
    body: str
    keep_until_s: float = 0  # Unix time.


class ReplicatedMap(Protocol):
    name: str
    #: The keys that have changed here.
    unsent: set[str]

    def keys(self) -> list[str]: ...

    def entry(self, key: str) -> ReplicatedEntry | None: ...

    def take(self, entries: Mapping[str, ReplicatedEntry]) -> Awaitable[None]:
        """From other mboxes, or our own coming back."""


class Replicator:
    """For one connection. On each new one, everything is sent and read again."""

    def __init__(self, redis: Any, prefix: str, replicas: Sequence[ReplicatedMap]) -> None:
        self._redis, self._replicas = redis, {replica.name: replica for replica in replicas}
        self._keys = [f"{prefix}:{name}" for name in ("entries", "editions", "ends", "edition")]
        self._epoch_key, self._epoch, self._version = f"{prefix}:epoch", "", 0

    async def step(self) -> bool:
        """True if more is left to do."""
        pipe = self._redis.pipeline()
        pipe.set(self._epoch_key, secrets.token_hex(8), nx=True).get(self._epoch_key)
        pipe.zrangebyscore(self._keys[1], f"({self._version}", "+inf", 0, _AT_ONCE, withscores=True)
        _, epoch, changes, last = await pipe.get(self._keys[3]).execute()
        if epoch == self._epoch and int(last or 0) < self._version:  # It has lost some keys.
            await self._redis.delete(self._epoch_key, *self._keys)
            return True
        changes = [(key, version) for key, version in changes if version <= int(last or 0)]
        if epoch != self._epoch:  # Or somebody has emptied it.
            self._epoch, self._version = epoch, 0
            for replica in self._replicas.values():
                replica.unsent.update(replica.keys())
            return True
        if changes:
            await self._fetch([key for key, _ in changes])
            self._version = int(changes[-1][1])
        for replica in self._replicas.values():
            await self._send(replica)
        return len(changes) == _AT_ONCE or any(
            replica.unsent for replica in self._replicas.values()
        )

    async def _fetch(self, keys: list[str]) -> None:
        news: dict[str, dict[str, ReplicatedEntry]] = {}
        for key, value in zip(keys, await self._redis.hmget(self._keys[0], keys), strict=True):
            name, _, own_key = key.partition(" ")
            if name in self._replicas and value and value[:2] == "1 " and value[2:22].isdecimal():
                news.setdefault(name, {})[own_key] = ReplicatedEntry(int(value[2:22]), value[23:])
        for name, entries in news.items():
            await self._replicas[name].take(entries)

    async def _send(self, replica: ReplicatedMap) -> None:
        arguments: list[object] = []
        for _ in range(min(len(replica.unsent), _AT_ONCE)):
            if entry := replica.entry(key := replica.unsent.pop()):
                value = f"1 {entry.stamp:020} {entry.body}"
                arguments += f"{replica.name} {key}", entry.keep_until_s, value
        if arguments:
            await self._redis.eval(_PUT, len(self._keys), *self._keys, *arguments)
