"""The blocks and revocations that are made while the mbox runs: on disk, in force, and shared."""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import structlog
from pydantic import BaseModel, Field, model_validator

from mpproxy.admin.targets import format_target, parse_target
from mpproxy.core.senders.blocklist import Blocklist, Target
from mpproxy.fleet.replication import ReplicatedEntry
from mpproxy.system.atomic_write import replace

MOST = 100_000  # In force. As many lifted ones are remembered.
_MOST_TAKEN = 3 * MOST  # Mboxes that were apart may each have made their own.
_NEVER_S = 1e11
_LIFTED_S = 30 * 86400  # An mbox that has been away for longer brings a lifted block back.
_REST = 3  # Times as long as a change took, before the fleet's next is taken up.

_Time = Annotated[float, Field(ge=0, le=_NEVER_S)]  # Unix time.
_log = structlog.get_logger()


class Block(BaseModel):
    target: str
    site: str = ""  # Empty for all.
    expires: _Time | None = None  # 0 if it is lifted.
    reason: Annotated[str, Field(max_length=200)] = ""
    source: str = ""  # The mbox whose `revoked_file` has it, if it is from one.
    stamp: Annotated[int, Field(ge=0, lt=10**19)] = 0
    keep_until: _Time = 0  # So that it outlasts what it replaced.

    @cached_property
    def what(self) -> Target:
        return parse_target(self.target)

    @model_validator(mode="after")
    def _names_something(self) -> "Block":
        if format_target(self.what) != self.target:
            raise ValueError("the target is not in its usual spelling")
        return self

    @property
    def key(self) -> str:
        return f"{self.target} {self.site} {self.source}"

    def holds(self, now_s: float) -> bool:
        return self.expires is None or self.expires > now_s


class _BlocksFile(BaseModel):
    version: Literal[1]
    blocks: list[Block]


class BlocklistStore:
    """A `Shelf`."""

    name = "blocks"

    def __init__(
        self, path: Path, enforce: Callable[[Blocklist], None], aliases: Mapping[str, str]
    ) -> None:
        """Raises ValueError."""
        self._aliases = aliases
        self.unsent: set[str] = set()
        self._path, self._enforce, self._lock = path, enforce, asyncio.Lock()
        self._next_expiry_s, self._is_unsaved = _NEVER_S, False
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
        blocks = list(self._blocks.values())  # At one go, since this may be another thread.
        return [block for block in blocks if block.holds(now_s)]

    def host_of(self, block: Block) -> str:
        """A site may have been renamed since, with its old name kept as an alias."""
        return self._aliases.get(block.site, block.site)

    def rename(self, aliases: Mapping[str, str]) -> None:
        if aliases != self._aliases:
            self._aliases, self._next_expiry_s = aliases, 0

    async def write(self, changes: Iterable[Block]) -> None:
        """They are on disk and in force when it returns. After ValueError or OSError, none is."""
        async with self._lock:
            now_s, blocks, changed = time.time(), dict(self._blocks), set()
            for block in changes:
                old = blocks.get(block.key)
                block.stamp = max(time.time_ns(), old.stamp + 1 if old else 0)
                replaced_s = min(old.keep_until, now_s + _LIFTED_S) if old else 0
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
        async with self._lock:
            for key, entry in entries.items():
                with suppress(ValueError):
                    old, block = self._blocks.get(key), Block.model_validate_json(entry.body)
                    if block.key == key and (
                        block.stamp > old.stamp if old else len(self._blocks) < _MOST_TAKEN
                    ):
                        self._blocks[key], self._is_unsaved = block, True

    async def run(self) -> None:
        """Lifts what has expired, and puts into force what the fleet has sent."""
        while True:
            began = time.monotonic()
            if self._is_unsaved or time.time() >= self._next_expiry_s:
                async with self._lock:
                    self._blocks = _within_bounds(self._blocks, time.time())
                    await asyncio.to_thread(self._publish, self._blocks)
                    if self._is_unsaved:
                        await self._try_to_save()
            await asyncio.sleep(max(0.1, _REST * (time.monotonic() - began)))

    async def _try_to_save(self) -> None:
        self._is_unsaved = False
        try:
            await asyncio.to_thread(self._save, self._blocks)
        except OSError as error:
            _log.error("the fleet's blocks are in force, but cannot be stored", cause=str(error))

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
        self._enforce(Blocklist((self.host_of(block), block.what) for block in holding))


def _within_bounds(blocks: Mapping[str, Block], now_s: float) -> dict[str, Block]:
    kept = {key: block for key, block in blocks.items() if block.keep_until > now_s}
    if len(kept) > MOST:
        lifted = sorted((b for b in kept.values() if not b.holds(now_s)), key=lambda b: b.stamp)
        for block in lifted[:-MOST]:
            del kept[block.key]
    return kept
