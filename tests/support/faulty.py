"""Runs the real daemon, with one function that raises once when a file says so.

The file `fault`, beside the configuration, has a process's name, a function and an error.
"""

import errno
import os
import runpy
import sys
from contextlib import suppress
from pathlib import Path

from mpproxy.daemon.controller_process import PoolControllers
from mpproxy.proxy.credentials import Credentials
from mpproxy.proxy.sites import Sites
from mpproxy.runtime import config_mailbox
from mpproxy.system import memfd

#: Goes before `python -m mpproxy ...`.
FAULTY = sys.executable, "-m", "tests.support.faulty"

_ERRORS = {
    "memory": MemoryError(),
    "space": OSError(errno.ENOSPC, "No space left on device"),
    "bug": KeyError("a bug"),
}
_FUNCTIONS = (
    (os, "fork"),
    (memfd, "create"),
    (config_mailbox, "map_read_only"),
    (config_mailbox.Mailbox, "put"),
    (Credentials, "read"),
    (Sites, "rebuild"),
    (PoolControllers, "apply_config"),
)
_raised = set()


def _wrap(owner, name):
    real = getattr(owner, name)

    def call(*arguments):
        own = "supervisor" if os.getpid() == supervisor else Path("/proc/self/comm").read_text()
        with suppress(FileNotFoundError):
            process, function, error = (fault := file.read_text()).split()
            if process in own and function == name and fault not in _raised:
                _raised.add(fault)
                raise _ERRORS[error]
        return real(*arguments)

    setattr(owner, name, call)


if __name__ == "__main__":
    del sys.argv[1:4]
    file, supervisor = Path(sys.argv[-1]).with_name("fault"), os.getpid()
    for each in _FUNCTIONS:
        _wrap(*each)
    runpy.run_module("mpproxy", run_name="__main__")
