"""The senders whose packets the eBPF engine drops for a short time, before the front end."""

import ctypes as c

import numpy as np

from mpproxy.core.base.keyed_hash import KeyedHash
from mpproxy.core.base.memory import Memory, Process
from mpproxy.core.senders.identity import Sender

SLOTS = 65536


class _DropSlot(c.Structure):
    """One sender, and the time at which its drop ends."""

    __slots__ = ()
    _fields_ = (("key", c.c_uint8 * 16), ("until_ns", c.c_int64), ("kind", c.c_uint64))


class TempDrops:
    """A hash table of temporary drops, which workers write and the eBPF programs read.

    Any worker may write any slot. If two senders hash to one slot, the earlier drop ends early.
    """

    def __init__(self, memory: Memory, keyed_hash: KeyedHash) -> None:
        self._slots = memory.array("temp_drops", _DropSlot, SLOTS, Process.WORKER)
        self._keyed_hash = keyed_hash

    def until_ns(self, sender: Sender) -> int:
        """Returns when the sender's latest drop ends or ended, or zero if none is recorded."""
        slot = self._slots[self._keyed_hash(sender.key, 0) % SLOTS]
        return int(slot.until_ns) if (slot.kind, bytes(slot.key)) == sender else 0

    def add(self, sender: Sender, until_ns: int) -> None:
        slot = self._slots[self._keyed_hash(sender.key, 0) % SLOTS]
        slot.until_ns = 0  # So that no reader applies the old deadline to a half-written key.
        c.memmove(slot.key, sender.key, len(slot.key))
        slot.kind, slot.until_ns = sender.kind, until_ns

    def clamp(self, latest_ns: int) -> None:
        """Makes every drop end by `latest_ns`."""
        until_ns = np.frombuffer(self._slots, np.dtype(_DropSlot))["until_ns"]
        until_ns[until_ns > latest_ns] = latest_ns
