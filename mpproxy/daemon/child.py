"""A daemon's child process: how it is described, and how it begins."""

import ctypes
import gc
import os
import signal
import socket
from collections.abc import Callable
from dataclasses import dataclass

import structlog

from mpproxy.daemon.watchdog import PATIENCE_S, Watchdog
from mpproxy.runtime.alarms import Alarm, report_to
from mpproxy.state.process_status import ProcessStatus
from mpproxy.system import heartbeat

READY = b"R"  # The message with which a child reports that it is ready.
SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP}  # Those that the supervisor handles.

_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15


@dataclass(eq=False)
class Child:
    """One child process: how to run it, and its current state."""

    name: str
    #: The child's main function, which returns its exit status and ends on SIGTERM. It is given its
    #: channel to the supervisor, and a function to call once it is ready. If `applies_reloads` is
    #: set, it calls that function again after each reload. Once ready, it must keep beating.
    run: Callable[[socket.socket, Callable[[], None]], int | None]
    #: Runs first in the child, to give up the descriptors and privileges that it must not keep.
    after_fork: Callable[[], None]
    #: Takes the child's heartbeat and faults. A child with none is not watched.
    status: ProcessStatus | None = None
    #: Runs in the supervisor each time that it starts the child.
    before_fork: Callable[[], None] = lambda: None
    applies_reloads: bool = True
    is_vital: bool = True  # Whether traffic suffers while it is away.
    patience_s: float = PATIENCE_S
    pid: int = 0  # Zero while the child is not running.
    ready: bool = False
    started_at: float = 0.0

    def __post_init__(self) -> None:
        self.watchdog = Watchdog(self.patience_s)
        self.alarm = Alarm(self.name)

    def main(self, channel: socket.socket, parent: int) -> int:
        """Sets up the newly forked process, runs its main function, and returns its exit status."""

        def ready() -> None:
            heartbeat.beat()
            channel.send(READY)

        try:
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            # The supervisor may have died before the prctl took effect.
            if os.getppid() != parent:
                return 1
            # Ctrl-C goes to the whole process group, but only the supervisor acts on it.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
            ctypes.CDLL(None).prctl(_PR_SET_NAME, f"mbox {self.name}".encode())  # For ps and top.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
            report_to(self.status)
            self.after_fork()
            # Otherwise the garbage collector would write to every object from before the fork, and
            # so defeat copy-on-write.
            gc.freeze()
            return self.run(channel, ready) or 0
        except BaseException:
            structlog.get_logger().exception("a process failed", name=self.name)
            return 1
