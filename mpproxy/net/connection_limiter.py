"""Limits connections: for each sender, and in all. When full, the sender with most gives way."""

import heapq
import resource
from collections.abc import Callable
from typing import Protocol

from mpproxy.config.schema.limits import Limits
from mpproxy.core.senders.identity import Sender
from mpproxy.state.sender_counters import PerSenderCounters

_SPARE_FILES = 128  # For listeners, logs, certificates, and clients that are being refused.
_HEAVIEST = 32  # One search reads every sender, so it serves this many evictions.


class TrackedConnection(Protocol):
    @property
    def is_idle(self) -> bool: ...

    def reset(self) -> None: ...


def files_allow() -> int:
    """How many clients this process has files for, if each needs another for the origin."""
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return max(files - _SPARE_FILES, files // 2) // 2


class ConnectionLimiter:
    """One worker's."""

    def __init__(
        self, limits: Limits, counters: PerSenderCounters, worker: int, on_full: Callable[[], None]
    ) -> None:
        self.limits, self._counters, self._worker, self._on_full = limits, counters, worker, on_full
        self._most_here = files_allow()
        self._senders: dict[TrackedConnection, Sender] = {}
        self._by_sender: dict[Sender, dict[TrackedConnection, None]] = {}
        self._heaviest: list[Sender] = []
        self._evictions_left = 0
        counters.forget(worker)

    def acquire(
        self,
        connection: TrackedConnection,
        sender: Sender,
        *,
        is_proxy: bool,
        is_exempt: bool = False,
    ) -> str | None:
        """The reason, if it is refused. A proxy speaks for many, so it is no one sender."""
        if (
            not (is_proxy or is_exempt)
            and self._counters.of(sender) >= self.limits.connections_per_sender
        ):
            return "sender_connections"
        if len(self._senders) >= self._most_here or self._counters.total >= self.limits.connections:
            self._on_full()
            if not self._evict(0 if is_proxy else len(self._by_sender.get(sender, ()))):
                return "mbox_full"
        self._senders[connection] = sender
        self._counters.add(self._worker, sender, 1)
        if not is_proxy:
            self._by_sender.setdefault(sender, {})[connection] = None
        return None

    def release(self, connection: TrackedConnection) -> None:
        if not (sender := self._senders.pop(connection, None)):
            return
        self._counters.add(self._worker, sender, -1)
        if own := self._by_sender.get(sender):
            own.pop(connection, None)
            if not own:
                del self._by_sender[sender]

    def _evict(self, newcomer_has: int) -> bool:
        def count(sender: Sender) -> int:
            return len(self._by_sender.get(sender, ()))

        if not self._evictions_left or not self._heaviest:
            self._heaviest = heapq.nlargest(_HEAVIEST, self._by_sender, key=count)
            self._evictions_left = _HEAVIEST
        self._evictions_left -= 1
        for sender in sorted(self._heaviest, key=count, reverse=True):
            if count(sender) <= newcomer_has:
                break
            own = self._by_sender[sender]
            loser = next((connection for connection in own if connection.is_idle), None)
            # A request in progress is cut only where the exchange leaves things more even.
            if loser or count(sender) > newcomer_has + 1:
                loser = loser or next(iter(own))
                self.release(loser)
                loser.reset()
                return True
        return False
