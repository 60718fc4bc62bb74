"""Which mboxes of a multipath deployment are down. The health process tells the workers."""

import ctypes

from mpproxy.core.base.memory import Memory, Process


class PeerLiveness:
    """One flag in shared memory for each mbox, which is set while that mbox is down."""

    def __init__(self, names: list[str], memory: Memory) -> None:
        self._names = names
        self._flags = memory.array("peers down", ctypes.c_bool, len(names) or 1, Process.HEALTH)

    def mark(self, name: str, *, is_down: bool) -> None:
        self._flags[self._names.index(name)] = is_down

    @property
    def down(self) -> tuple[str, ...]:
        """The names of the mboxes that are down."""
        if not any(flags := bytes(self._flags)):
            return ()
        return tuple(name for name, flag in zip(self._names, flags, strict=True) if flag)
