"""Senders whose packets the kernel keeps from the front end, for a while."""

import ctypes as c

from mpproxy.core.base.keyed_hash import KeyedHash
from mpproxy.core.base.memory import Memory, Process
from mpproxy.core.senders.identity import Sender

SLOTS = 65536


class _DropSlot(c.Structure):
    _fields_ = (("key", c.c_uint8 * 16), ("until_ns", c.c_int64), ("kind", c.c_uint64))


class TempDrops:
    """Any worker writes any slot. If two senders hash to one slot, the earlier drop ends early."""

    def __init__(self, memory: Memory, keyed_hash: KeyedHash) -> None:
        self._slots, self._scatter = (
            memory.array("temp_drops", _DropSlot, SLOTS, Process.WORKER),
            keyed_hash,
        )

    def until_ns(self, sender: Sender) -> int:
        slot = self._slots[self._scatter(sender.key, 0) % SLOTS]
        return int(slot.until_ns) if (slot.kind, bytes(slot.key)) == sender else 0

    def add(self, sender: Sender, until_ns: int) -> None:
        slot = self._slots[self._scatter(sender.key, 0) % SLOTS]
        slot.until_ns = 0
        c.memmove(slot.key, sender.key, len(slot.key))
        slot.kind, slot.until_ns = sender.kind, until_ns
