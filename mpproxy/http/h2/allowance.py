"""Shares out something scarce, such as memory, so that no one owner can take it all."""

from collections.abc import Hashable

_SMALL_PART = 8


class Allowance:
    """Holds each owner to `most_each`, and all of them together to `most`.

    Once half is taken, the rest is kept for owners that have under an eighth of `most_each`. So a
    few greedy owners cannot keep the others out. The owner None has no limit of its own.
    """

    def __init__(self, most_each: int, most: int) -> None:
        self.most_each = most_each
        self.most = most
        self._total = 0
        self._held: dict[Hashable, int] = {}

    def take(self, owner: Hashable, amount: int) -> bool:
        """Returns False, and takes nothing, if that would pass a limit."""
        total = self._total + amount
        held = self._held.get(owner, 0) + amount
        most_each = self.most_each if 2 * total <= self.most else self.most_each // _SMALL_PART
        if total > self.most or (held > most_each and owner is not None):
            return False
        self._total = total
        self._held[owner] = held
        return True

    def give_back(self, owner: Hashable, amount: int) -> None:
        self._total -= amount
        if left := self._held.pop(owner) - amount:
            self._held[owner] = left
