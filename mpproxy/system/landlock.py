"""Confines a process with Landlock, which binds root too. See landlock(7)."""

import ctypes as c
import os

_CREATE_RULESET, _RESTRICT_SELF = 444, 446  # System call numbers.
_PR_GET_SECCOMP = 21

# LANDLOCK_ACCESS_FS_WRITE_FILE, and each right from REMOVE_DIR to MAKE_SYM.
_WRITE = 1 << 1 | sum(1 << bit for bit in range(4, 13))
_TRUNCATE = 1 << 14
_SCOPE_SIGNAL = 1 << 1
# Each is a `struct landlock_ruleset_attr`, for Linux 6.12, 6.2 and 5.13.
_RULESETS = (_WRITE | _TRUNCATE, 0, _SCOPE_SIGNAL), (_WRITE | _TRUNCATE, 0, 0), (_WRITE, 0, 0)


def confine() -> None:
    """Forbids writing any file that is not yet open, and tracing or signalling other processes.

    It does as much of that as the kernel supports. The process must have set no_new_privs.
    """
    libc = c.CDLL(None)
    # A seccomp filter may kill a process for these calls, as older systemd's `@system-service`
    # does. And Python's ssl module appends to SSLKEYLOGFILE each time that it makes a context.
    if libc.prctl(_PR_GET_SECCOMP, 0, 0, 0, 0) > 0 or os.environ.get("SSLKEYLOGFILE"):
        return
    for fields in _RULESETS:
        attributes = (c.c_uint64 * 3)(*fields)
        size = c.c_size_t(c.sizeof(attributes))
        if (ruleset := libc.syscall(_CREATE_RULESET, attributes, size, 0)) >= 0:
            libc.syscall(_RESTRICT_SELF, ruleset, 0)
            os.close(ruleset)
            return
