"""A small cache that all the workers share, with a fixed size and no lock."""

import ctypes
import struct

from mpproxy.core.base.memory import Memory, Process

_WAYS = 4  # A key may be in any of this many slots.


class ExpiringTable:
    """Maps keys to short values until they expire. When full, it drops what would expire first.

    A slot holds a keyed hash of its key and its contents, in place of the key. So a slot that two
    workers write at once, or that is read half written, belongs to no key.
    """

    def __init__(self, memory: Memory, name: str, slots: int, value_bytes: int = 0) -> None:
        self._slot = struct.Struct(f"=qd{value_bytes}s")
        self._value_bytes = value_bytes
        self._sets = slots // _WAYS
        self._bytes = memory.array(name, ctypes.c_char, slots * self._slot.size, Process.WORKER)

    def get(self, key: bytes, now: float) -> bytes | None:
        for offset in self._offsets(key):
            check, until, value = self._slot.unpack_from(self._bytes, offset)
            if until > now and check == hash((key, until, value)):
                return bytes(value.rstrip(b"\0"))
        return None

    def put(self, key: bytes, until: float, value: bytes = b"") -> None:
        def worth(offset: int) -> float:
            check, expiry, held = self._slot.unpack_from(self._bytes, offset)
            return -1 if check == hash((key, expiry, held)) else float(expiry)

        value = value.ljust(self._value_bytes, b"\0")
        offset = min(self._offsets(key), key=worth)
        self._slot.pack_into(self._bytes, offset, hash((key, until, value)), until, value)

    def _offsets(self, key: bytes) -> range:
        size = self._slot.size
        first = hash(key) % self._sets * _WAYS * size
        return range(first, first + _WAYS * size, size)
