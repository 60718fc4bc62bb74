"""Limits connections: for each sender, and in all. When full, the sender with most gives way."""

import heapq
import resource
from collections.abc import Callable
from typing import Protocol

from mpproxy.config.schema.limits import Limits
from mpproxy.core.senders.identity import Sender
from mpproxy.state.sender_counters import Census

_SPARE_FILES = 128  # For listeners, logs, certificates, and clients that are being refused.
_HEAVIEST = 32  # One search reads every sender, so it serves this many evictions.


class Occupant(Protocol):
    @property
    def is_idle(self) -> bool: ...

    def reset(self) -> None: ...


def files_allow() -> int:
    """How many clients this process has files for, if each needs another for the origin."""
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return max(files - _SPARE_FILES, files // 2) // 2


class Seats:
    """One worker's."""

    def __init__(
        self, limits: Limits, census: Census, worker: int, on_full: Callable[[], None]
    ) -> None:
        self.limits, self._census, self._worker, self._on_full = limits, census, worker, on_full
        self._most_here = files_allow()
        self._senders: dict[Occupant, Sender] = {}
        self._occupants: dict[Sender, dict[Occupant, None]] = {}
        self._heaviest: list[Sender] = []
        self._evictions_left = 0
        census.forget(worker)

    def take(
        self, occupant: Occupant, sender: Sender, *, is_proxy: bool, is_exempt: bool = False
    ) -> str | None:
        """The reason, if it is refused. A proxy speaks for many, so it is no one sender."""
        if (
            not (is_proxy or is_exempt)
            and self._census.of(sender) >= self.limits.connections_per_sender
        ):
            return "sender_connections"
        if len(self._senders) >= self._most_here or self._census.total >= self.limits.connections:
            self._on_full()
            if not self._evict(0 if is_proxy else len(self._occupants.get(sender, ()))):
                return "mbox_full"
        self._senders[occupant] = sender
        self._census.add(self._worker, sender, 1)
        if not is_proxy:
            self._occupants.setdefault(sender, {})[occupant] = None
        return None

    def leave(self, occupant: Occupant) -> None:
        if not (sender := self._senders.pop(occupant, None)):
            return
        self._census.add(self._worker, sender, -1)
        if own := self._occupants.get(sender):
            own.pop(occupant, None)
            if not own:
                del self._occupants[sender]

    def _evict(self, newcomer_has: int) -> bool:
        def count(sender: Sender) -> int:
            return len(self._occupants.get(sender, ()))

        if not self._evictions_left or not self._heaviest:
            self._heaviest = heapq.nlargest(_HEAVIEST, self._occupants, key=count)
            self._evictions_left = _HEAVIEST
        self._evictions_left -= 1
        for sender in sorted(self._heaviest, key=count, reverse=True):
            if count(sender) <= newcomer_has:
                break
            own = self._occupants[sender]
            loser = next((occupant for occupant in own if occupant.is_idle), None)
            # A request in progress is cut only where the exchange leaves things more even.
            if loser or count(sender) > newcomer_has + 1:
                loser = loser or next(iter(own))
                self.leave(loser)
                loser.reset()
                return True
        return False
