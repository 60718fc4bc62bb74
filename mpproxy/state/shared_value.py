"""A value that one process publishes and its siblings read, with no lock."""

import ctypes
import mmap
import pickle
from typing import Generic, TypeVar

from mpproxy.core.base.memory import shared_array

_T = TypeVar("_T")
_NO_RESERVE = 0x4000  # So that only the pages which are written count as memory.


class SharedValue(Generic[_T]):
    """Editions take turns on two pages, so a writer that dies leaves the last one whole."""

    def __init__(self, first: _T, most_bytes: int) -> None:
        self._pages = [mmap.mmap(-1, most_bytes, mmap.MAP_SHARED | _NO_RESERVE) for _ in range(2)]
        self._sizes = shared_array(ctypes.c_int64, 2)
        self._latest = shared_array(ctypes.c_int64, 1)
        self._version, self._value = 0, first

    def publish(self, value: _T) -> None:
        data, page = pickle.dumps(value), (self._latest[0] + 1) % 2
        if len(data) > len(self._pages[page]):
            raise ValueError(f"{len(data) >> 20} MB is too much to pass between processes")
        self._pages[page][: len(data)], self._sizes[page] = data, len(data)
        self._latest[0] += 1

    @property
    def known(self) -> _T:
        """What this process, or the one that forked it, last read."""
        return self._value

    def skip(self) -> None:
        """For a writer that has the value already, so that those it forks take it for known."""
        self._version = self._latest[0]

    def read(self) -> _T:
        while (version := self._latest[0]) != self._version:
            data = self._pages[version % 2][: self._sizes[version % 2]]
            if self._latest[0] == version:
                self._version, self._value = version, pickle.loads(data)
        return self._value
