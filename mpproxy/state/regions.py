"""Shared memory that each process can write only where it has to.

The supervisor maps every region for writing, and its children inherit those mappings. Straight
after the fork, a child maps each region that it does not write again, read-only, and closes the
descriptors. The kernel will not make such a mapping writable, so an intruder in the child cannot
undo this with mprotect(2). A write to it ends the process with SIGSEGV.
"""

import ctypes as c
import mmap
import os
import weakref
from typing import Any, Self

from mpproxy.core.base.memory import Memory, Process
from mpproxy.system import memfd
from mpproxy.system.errors import SetupError

_MAP_FIXED, _MAP_NORESERVE = 0x10, 0x4000
_LEAST_REGION_BYTES = 64 << 20  # So that a thousand sites need few descriptors.
_CACHE_LINE_BYTES = 64

_libc = c.CDLL(None, use_errno=True)
_libc.mmap.argtypes = c.c_void_p, c.c_size_t, c.c_int, c.c_int, c.c_int, c.c_long
_libc.mmap.restype = c.c_void_p


class Region(mmap.mmap):
    """A shared mapping of a memory file or of a BPF map. It takes the descriptor over."""

    def __new__(cls, descriptor: int, size_bytes: int, writers: Process) -> Self:
        # This only reserves addresses. Given the descriptor, `mmap` would hold a copy of it open.
        return super().__new__(cls, -1, size_bytes, mmap.MAP_PRIVATE | _MAP_NORESERVE)

    def __init__(self, descriptor: int, size_bytes: int, writers: Process) -> None:
        self._descriptor = descriptor
        self._writers = writers
        self._close_descriptor = weakref.finalize(self, os.close, descriptor)
        _map_over(self, self._descriptor, mmap.PROT_READ | mmap.PROT_WRITE)
        _regions.add(self)

    def restrict_to(self, process: Process) -> None:
        if not process & self._writers:
            _map_over(self, self._descriptor, mmap.PROT_READ)
        self._close_descriptor()


# Every region in this process, so that none can be overlooked after a fork.
_regions: weakref.WeakSet[Region] = weakref.WeakSet()


def map_read_only(descriptor: int) -> memoryview:
    """Maps a whole file, for as long as any view of it lives. It keeps no descriptor open."""
    reserved = mmap.mmap(-1, os.fstat(descriptor).st_size, mmap.MAP_PRIVATE | _MAP_NORESERVE)
    _map_over(reserved, descriptor, mmap.PROT_READ)
    return memoryview(reserved).toreadonly()


def _map_over(reserved: mmap.mmap, descriptor: int, protection: int) -> None:
    address = c.addressof(c.c_char.from_buffer(reserved))
    flags = mmap.MAP_SHARED | _MAP_FIXED
    if _libc.mmap(address, len(reserved), protection, flags, descriptor, 0) != address:
        raise OSError(c.get_errno(), f"cannot map shared memory: {os.strerror(c.get_errno())}")


def restrict_regions(process: Process) -> None:
    """In a new child: makes read-only each region that its kind of process does not write."""
    while _regions:
        _regions.pop().restrict_to(process)


class ProtectedMemory(Memory):
    """Packs the arrays that have the same writers into one region."""

    def __init__(self) -> None:
        self._free: dict[Process, tuple[Region, int]] = {}  # Each region, and its first free byte.

    def array(self, name: str, item: Any, count: int, writers: Process) -> Any:
        size_bytes = c.sizeof(item) * count
        region, start = self._free.get(writers, (None, 0))
        if region is None or start + size_bytes > len(region):
            region, start = _new_region(max(size_bytes, _LEAST_REGION_BYTES), writers), 0
        self._free[writers] = region, start + size_bytes + -size_bytes % _CACHE_LINE_BYTES
        return (item * count).from_buffer(region, start)


def _new_region(size_bytes: int, writers: Process) -> Region:
    descriptor = memfd.create(f"mpproxy:{writers.name}".lower())
    try:
        os.ftruncate(descriptor, size_bytes)
    except OSError as error:
        raise SetupError(
            f"cannot reserve shared memory: {error.strerror}; "
            "lift the limit on file sizes (ulimit -f, or LimitFSIZE under systemd)"
        ) from None
    region = Region(descriptor, size_bytes, writers)
    memfd.seal(descriptor)
    return region
