"""Stores the blocks and revocations from the API and the fleet, and puts them into force."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, model_validator

from mpproxy.admin.targets import format_target, parse_target
from mpproxy.core.senders.blocklist import FOREVER_S, Blocklist, Target
from mpproxy.fleet.replication import ReplicatedEntry
from mpproxy.runtime.alarms import Alarm
from mpproxy.system.atomic_write import replace
from mpproxy.system.throttle import Throttle

MOST = 100_000  # The most blocks in force. As many again are kept as tombstones of lifted blocks.
# The most entries after merging the fleet's. It is higher, because mboxes that were cut off from
# each other may each have made their own blocks.
_MOST_MERGED = 3 * MOST
_NEVER_S = 1e11  # A Unix time that stands for "never".
# The longest that a lifted block is remembered. An mbox that has been away for longer may bring the
# block back.
_TOMBSTONE_S = 30 * 86400
_PAUSE_FACTOR = 3  # After applying changes, `run` pauses for this many times as long as that took.

_Time = Annotated[float, Field(ge=0, le=_NEVER_S)]  # Unix time.


class Block(BaseModel):
    """One block, as it is saved and replicated.

    A lifted block stays for a while, as a tombstone.
    """

    target: str
    site: str = ""  # A site's host, or empty for all sites.
    expires: _Time | None = None  # None for a permanent block, and 0 once it is lifted.
    reason: Annotated[str, Field(max_length=200)] = ""
    # For a revocation from a `revoked_file`: the name of the mbox that has the file.
    source: str = ""
    # When it was written, in Unix nanoseconds. Of two versions of a block, the later one wins.
    stamp: Annotated[int, Field(ge=0, lt=10**19)] = 0
    # When this entry may be forgotten. It outlives the version that it replaced, so that another
    # mbox cannot bring that version back.
    keep_until: _Time = 0

    @cached_property
    def what(self) -> Target:
        """The parsed target."""
        return parse_target(self.target)

    @model_validator(mode="after")
    def _names_something(self) -> "Block":
        if format_target(self.what) != self.target:
            raise ValueError("the target is not in its usual spelling")
        return self

    @property
    def key(self) -> str:
        """The block's key in the replicated map. A new block replaces one with the same key."""
        return f"{self.target} {self.site} {self.source}"

    def holds(self, now_s: float) -> bool:
        """Whether the block is in force at this Unix time."""
        return self.expires is None or self.expires > now_s


class _BlocksFile(BaseModel):
    """The format of `blocks_file`."""

    version: Literal[1]
    blocks: list[Block]


class BlocklistStore:
    """Keeps the blocks in `blocks_file`. It is also the `ReplicatedMap` that shares them."""

    name = "blocks"

    def __init__(
        self, path: Path, enforce: Callable[[Blocklist], None], aliases: Mapping[str, str]
    ) -> None:
        """Loads the saved blocks, and puts them into force. Raises ValueError.

        `enforce` is called with each new blocklist. `aliases` maps each alias to its site's host.
        """
        self._aliases = aliases
        self.unsent: set[str] = set()
        self._path = path
        self._enforce = enforce
        self._lock = asyncio.Lock()
        self._next_expiry_s = _NEVER_S
        self._has_news = False  # Whether the fleet has sent changes that are not yet in force.
        self._alarm = Alarm("blocks_file")
        self._retries = Throttle(1.0)
        try:
            blocks = _BlocksFile.model_validate_json(path.read_bytes()).blocks
        except FileNotFoundError:
            blocks = []
        except OSError as error:
            raise ValueError(
                f"cannot read {path}: {error.strerror}; check its permissions"
            ) from None
        except ValueError:
            raise ValueError(
                f"{path} is damaged, or from a later mpproxy; restore or remove it"
            ) from None
        self._blocks = {block.key: block for block in blocks}
        self._publish(self._blocks)

    def in_force(self) -> list[Block]:
        now_s = time.time()
        # Copy in one step: this may run in a thread while the event loop changes the dict.
        blocks = list(self._blocks.values())
        return [block for block in blocks if block.holds(now_s)]

    def host_of(self, block: Block) -> str:
        """Returns the current host of the block's site, which may since have become an alias."""
        return self._aliases.get(block.site, block.site)

    def rename(self, aliases: Mapping[str, str]) -> None:
        """Takes a reload's aliases. If they have changed, `run` publishes the blocks again."""
        if aliases != self._aliases:
            self._aliases = aliases
            self._next_expiry_s = 0

    async def write(self, changes: Iterable[Block]) -> None:
        """Saves the changes, puts them into force, and queues them for the fleet.

        Raises ValueError or OSError, and then none of them is in force.
        """
        async with self._lock:
            now_s = time.time()
            blocks = dict(self._blocks)
            changed = set()
            for block in changes:
                old = blocks.get(block.key)
                block.stamp = max(time.time_ns(), old.stamp + 1 if old else 0)
                replaced_s = min(old.keep_until, now_s + _TOMBSTONE_S) if old else 0
                block.keep_until = (
                    _NEVER_S if block.expires is None else max(block.expires, replaced_s)
                )
                blocks[block.key] = block
                changed.add(block.key)
            blocks = _within_bounds(blocks, now_s)
            if sum(b.holds(now_s) for b in blocks.values()) > max(MOST, len(self.in_force())):
                raise ValueError(
                    f"there would be over {MOST:,} blocks; block networks, or for less long"
                )
            await asyncio.to_thread(self._save, blocks)
            await asyncio.to_thread(self._publish, blocks)
            self._blocks = blocks
            self.unsent = (self.unsent | changed) & blocks.keys()

    def keys(self) -> list[str]:
        return list(self._blocks)

    def entry(self, key: str) -> ReplicatedEntry | None:
        block = self._blocks.get(key)
        return (
            ReplicatedEntry(block.stamp, block.model_dump_json(), block.keep_until)
            if block
            else None
        )

    async def take(self, entries: Mapping[str, ReplicatedEntry]) -> None:
        """Merges entries from the fleet, where they are newer.

        `run` then enforces and saves them.
        """
        async with self._lock:
            for key, entry in entries.items():
                with suppress(ValueError):
                    old = self._blocks.get(key)
                    block = Block.model_validate_json(entry.body)
                    if block.key == key and (
                        block.stamp > old.stamp if old else len(self._blocks) < _MOST_MERGED
                    ):
                        self._blocks[key] = block
                        self._has_news = True

    async def run(self) -> None:
        """Lifts what has expired, and puts into force what the fleet has sent."""
        while True:
            began = time.monotonic()
            if self._has_news or time.time() >= self._next_expiry_s:
                async with self._lock:
                    self._blocks = _within_bounds(self._blocks, time.time())
                    await asyncio.to_thread(self._publish, self._blocks)
                    if self._has_news:
                        await self._try_to_save()
            elif self._alarm.is_on and self._retries.allows():
                async with self._lock:
                    await self._try_to_save()
            await asyncio.sleep(max(0.1, _PAUSE_FACTOR * (time.monotonic() - began)))

    async def _try_to_save(self) -> None:
        self._has_news = False
        try:
            await asyncio.to_thread(self._save, self._blocks)
        except OSError as error:
            self._alarm.trigger(
                "the fleet's blocks are in force, but cannot be stored",
                cause=str(error),
                remedy="set blocks_file to a file in a writable folder with free space",
            )
        else:
            self._alarm.clear("the fleet's blocks are stored again")

    def _save(self, blocks: Mapping[str, Block]) -> None:
        replace(
            self._path,
            _BlocksFile(version=1, blocks=list(blocks.values())).model_dump_json(),
            0o600,
        )

    def _publish(self, blocks: Mapping[str, Block]) -> None:
        now_s = time.time()
        holding = [block for block in blocks.values() if block.holds(now_s)]
        self._next_expiry_s = min(
            (block.expires or _NEVER_S for block in holding), default=_NEVER_S
        )
        self._enforce(
            Blocklist(
                (self.host_of(block), block.what, math.ceil(block.expires or FOREVER_S))
                for block in holding
            )
        )


def _within_bounds(blocks: Mapping[str, Block], now_s: float) -> dict[str, Block]:
    """Returns the blocks without those past `keep_until`, and with at most `MOST` tombstones."""
    kept = {key: block for key, block in blocks.items() if block.keep_until > now_s}
    if len(kept) > MOST:
        lifted = sorted((b for b in kept.values() if not b.holds(now_s)), key=lambda b: b.stamp)
        for block in lifted[:-MOST]:
            del kept[block.key]
    return kept
