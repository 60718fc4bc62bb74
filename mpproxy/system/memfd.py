"""Files that live only in memory, and the seals that stop anyone from changing them.

See memfd_create(2), and "File Sealing" in fcntl(2). Some builds of Python lack `os.memfd_create`
and the sealing constants, so this module defines its own.
"""

import ctypes
import fcntl
import os

_MFD_CLOEXEC, _MFD_ALLOW_SEALING = 0x1, 0x2
_F_ADD_SEALS = 1033
_SEAL_SEAL, _SEAL_SHRINK, _SEAL_GROW, _SEAL_FUTURE_WRITE = 0x1, 0x2, 0x4, 0x10


def create(name: str) -> int:
    """Returns the descriptor of a new, empty memory file. The name shows in /proc/PID/maps."""
    libc = ctypes.CDLL(None, use_errno=True)
    descriptor: int = libc.memfd_create(name.encode(), _MFD_CLOEXEC | _MFD_ALLOW_SEALING)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor


def seal(descriptor: int) -> None:
    """Fixes the file's size, and forbids writing except through mappings that exist already."""
    seals = _SEAL_SEAL | _SEAL_SHRINK | _SEAL_GROW | _SEAL_FUTURE_WRITE
    fcntl.fcntl(descriptor, _F_ADD_SEALS, seals)
