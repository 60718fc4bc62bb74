"""Spreads senders over a table, alike in Python and in the kernel.

It is multiply-and-add hashing with secret multipliers, so nobody can choose addresses that collide.
The last step breaks up the patterns that a run of addresses would leave.
"""

import hashlib
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

_U64 = (1 << 64) - 1
_WORDS = struct.Struct("<4I")


class KeyedHash:
    def __init__(self, salt: bytes) -> None:
        self.salts: tuple[int, ...] = struct.unpack("<6Q", hashlib.sha384(salt).digest())

    def __call__(self, key: bytes, site: int) -> int:
        """32 bits."""
        a, b, c, d, e, f = self.salts
        w, x, y, z = _WORDS.unpack(key)
        total: int = a * w + b * x + c * y + d * z + e * site + f & _U64
        return ((total ^ total >> 32) * 0x9E3779B97F4A7C15 & _U64) >> 32

    def each(self, keys: NDArray[np.uint8], sites: NDArray[Any]) -> NDArray[np.uint32]:
        """The same for many."""
        salts = np.array(self.salts, np.uint64)
        words = np.ascontiguousarray(keys).view("<u4").astype(np.uint64)
        total = words @ salts[:4] + sites.astype(np.uint64) * salts[4] + salts[5]
        hashes: NDArray[np.uint32] = ((total ^ total >> 32) * 0x9E3779B97F4A7C15 >> 32).astype("u4")
        return hashes
