"""Drops the Linux capabilities that a process can do without, and keeps debuggers out of it."""

import ctypes as c
import os
from collections.abc import Iterable
from pathlib import Path

_PR_SET_DUMPABLE, _PR_CAPBSET_DROP, _PR_SET_NO_NEW_PRIVS = 4, 24, 38
_VERSION_3 = 0x20080522  # _LINUX_CAPABILITY_VERSION_3
_DAC_OVERRIDE, _DAC_READ_SEARCH = 1 << 1, 1 << 2


def forbid_tracing() -> None:
    """Keeps the same user's other processes out of this one's memory, and out of its forks'.

    Only a process with CAP_SYS_PTRACE can then attach. No core dump is written either.
    """
    c.CDLL(None).prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0)


def drop_capabilities(reads: Iterable[Path], writes: Iterable[Path] = ()) -> None:
    """Drops all Linux capabilities, except one if the process needs it to reach its files.

    CAP_DAC_OVERRIDE stays if the process could otherwise no longer write the folders in `writes`.
    CAP_DAC_READ_SEARCH stays if it could no longer read the files in `reads`, or its own Python
    modules. That happens when root runs mpproxy from another user's home directory.
    """
    libc = c.CDLL(None, use_errno=True)
    header = (c.c_uint32 * 2)(_VERSION_3, 0)
    # The effective, permitted and inheritable sets: first their low 32 bits, then their high.
    sets = (c.c_uint32 * 6)()
    libc.prctl(_PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    libc.capget(header, sets)
    reads = [path for path in (*reads, Path(__file__), Path(os.__file__)) if _may(path, os.R_OK)]
    writes = [path for path in writes if _may(path, os.W_OK)]
    for number in range(64):
        # Shrink the bounding set. This needs CAP_SETPCAP, but a failure matters little, because
        # no_new_privs already stops execve from granting capabilities.
        libc.prctl(_PR_CAPBSET_DROP, number, 0, 0, 0)
    # Clear only the effective set at first, to test which files stay accessible.
    permitted = sets[1]
    sets[0] = 0
    sets[3] = 0
    libc.capset(header, sets)
    kept = 0
    if not all(_may(path, os.W_OK) for path in writes):
        kept = _DAC_OVERRIDE
    elif not all(_may(path, os.R_OK) for path in reads):
        kept = _DAC_READ_SEARCH if permitted & _DAC_READ_SEARCH else _DAC_OVERRIDE
    sets[:] = [kept & permitted, kept & permitted, 0, 0, 0, 0]
    if libc.capset(header, sets):
        raise OSError(c.get_errno(), "cannot give up capabilities")


def _may(path: Path, mode: int) -> bool:
    return os.access(path, mode, effective_ids=True)
