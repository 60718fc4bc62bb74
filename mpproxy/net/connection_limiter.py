"""Caps connections, for each sender and in total. When full, evicts from the sender with most."""

import heapq
import resource
from collections.abc import Callable
from typing import Protocol

from mpproxy.config.schema.limits import Limits
from mpproxy.core.senders.identity import Sender
from mpproxy.state.sender_counters import PerSenderCounters

_SPARE_FILES = 128  # For listeners, logs, certificates, and clients that are being refused.
# Finding the senders with the most connections scans every sender. So one scan finds this many, and
# is reused for this many evictions.
_HEAVIEST = 32


class TrackedConnection(Protocol):
    """What the limiter needs of a connection. Idle ones are evicted first."""

    @property
    def is_idle(self) -> bool: ...

    def reset(self) -> None: ...


def files_allow() -> int:
    """Returns how many clients fit in the open-file limit, if each also needs an origin socket."""
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return max(files - _SPARE_FILES, files // 2) // 2


class ConnectionLimiter:
    """Tracks one worker's connections, against limits that apply to all workers together."""

    def __init__(
        self, limits: Limits, counters: PerSenderCounters, worker: int, on_full: Callable[[], None]
    ) -> None:
        self.limits = limits
        self._counters = counters
        self._worker = worker
        self._on_full = on_full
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
        """Counts a new connection and returns None, or returns the outcome that refuses it.

        A trusted proxy carries many senders' requests, so its connections have no per-sender limit
        and are never evicted. `is_exempt` waives only the per-sender limit.
        """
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
        """Stops counting a connection. It does nothing if the connection is not counted."""
        if not (sender := self._senders.pop(connection, None)):
            return
        self._counters.add(self._worker, sender, -1)
        if own := self._by_sender.get(sender):
            own.pop(connection, None)
            if not own:
                del self._by_sender[sender]

    def _evict(self, newcomer_has: int) -> bool:
        """Resets a connection of a sender that has more than the newcomer. False if none is fit."""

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
            evicted = next((connection for connection in own if connection.is_idle), None)
            # Cut a request in progress only if that makes the two senders' counts more even.
            if evicted or count(sender) > newcomer_has + 1:
                evicted = evicted or next(iter(own))
                self.release(evicted)
                evicted.reset()
                return True
        return False
