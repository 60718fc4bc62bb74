"""A keyed hash of senders, for indexing tables. It gives the same result in Python and in eBPF.

It is multiply-and-add hashing with secret multipliers, so an attacker cannot choose addresses that
collide. A final mixing step breaks up the patterns that consecutive addresses would leave.
"""

import hashlib
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

_U64 = (1 << 64) - 1
_WORDS = struct.Struct("<4I")


class KeyedHash:
    """The hash function for one secret salt."""

    def __init__(self, salt: bytes) -> None:
        self.salts: tuple[int, ...] = struct.unpack("<6Q", hashlib.sha384(salt).digest())

    def __call__(self, key: bytes, site: int) -> int:
        """Returns the 32-bit hash of a sender's 16-byte key and a site number."""
        a, b, c, d, e, f = self.salts
        w, x, y, z = _WORDS.unpack(key)
        total: int = a * w + b * x + c * y + d * z + e * site + f & _U64
        return ((total ^ total >> 32) * 0x9E3779B97F4A7C15 & _U64) >> 32

    def each(self, keys: NDArray[np.uint8], sites: NDArray[Any]) -> NDArray[np.uint32]:
        """Returns the same hash for each row of `keys` and the matching entry of `sites`."""
        salts = np.array(self.salts, np.uint64)
        words = np.ascontiguousarray(keys).view("<u4").astype(np.uint64)
        total = words @ salts[:4] + sites.astype(np.uint64) * salts[4] + salts[5]
        hashes: NDArray[np.uint32] = ((total ^ total >> 32) * 0x9E3779B97F4A7C15 >> 32).astype("u4")
        return hashes
