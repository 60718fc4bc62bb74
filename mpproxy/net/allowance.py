"""Shares out something scarce, such as memory, so that no one owner can take it all."""

from collections.abc import Hashable

from mpproxy.config.schema.limits import Limits

_SMALL_PART = 8
_LEAST_PART = 256  # However many workers share a limit, each has room for two large pages.
_MB = 1 << 20


class Allowance:
    """Holds each owner to `most_each`, and all of them together to `most`.

    Once half is taken, the rest is kept for owners that have under an eighth of `most_each`. So a
    few greedy owners cannot keep the others out. The owner None has no limit of its own.
    """

    def __init__(self, most_each: int, most: int) -> None:
        self.most_each = most_each
        self.most = most
        self.total = 0
        self._held: dict[Hashable, int] = {}

    def take(self, owner: Hashable, amount: int) -> bool:
        """Returns False, and takes nothing, if that would pass a limit."""
        total = self.total + amount
        held = self._held.get(owner, 0) + amount
        most_each = self.most_each if 2 * total <= self.most else self.most_each // _SMALL_PART
        if total > self.most or (held > most_each and owner is not None):
            return False
        self.total = total
        self._held[owner] = held
        return True

    def give_back(self, owner: Hashable, amount: int) -> None:
        self.total -= amount
        if left := self._held.pop(owner) - amount:
            self._held[owner] = left


class StreamAllowances:
    """What the streams of one worker's HTTP/2 clients share. The owners are senders."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        #: For requests in progress, besides the one that each connection has as in HTTP/1.1.
        self.places = Allowance(0, 0)
        #: Bytes, for requests that wait for a place or a body. A sender's part is about 3000 GETs.
        self.waiting = Allowance(16 * _MB, 64 * _MB)
        #: Bytes by which uploads' windows have grown.
        self.windows = Allowance(16 * _MB, 64 * _MB)

    def set_limits(self, limits: Limits, most_files: int) -> None:
        """Streams may hold as many requests again as connections can. Each needs a file."""
        self.places.most_each = self._part_of(limits.connections_per_sender)
        self.places.most = min(self._part_of(limits.connections), most_files)

    def _part_of(self, most: int) -> int:
        """One worker's part of a limit."""
        return max(most // self._workers, min(most, _LEAST_PART))
