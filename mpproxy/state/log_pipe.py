"""Carries access log lines from the workers, which may open no file, to the one that writes it."""

import fcntl
import os
from contextlib import suppress

from mpproxy.core.base.memory import Process

_PIPE_BYTES = 1 << 20  # The most that Linux gives without privilege.


class LogPipe:
    """The supervisor keeps both ends, so lines wait in the pipe while a process is replaced."""

    def __init__(self) -> None:
        self.reader, self.writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        with suppress(OSError):
            fcntl.fcntl(self.writer, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def restrict_to(self, process: Process) -> None:
        """In a new child: closes the ends that its kind of process does not use."""
        if process is not Process.LOGGER:
            os.close(self.reader)
        if process is not Process.WORKER:
            os.close(self.writer)
