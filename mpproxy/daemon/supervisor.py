"""A daemon's first process: forks the others, replaces those that die, and answers them."""

import ctypes
import gc
import os
import selectors
import signal
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import structlog

from mpproxy.core.base.verdicts import Malformed
from mpproxy.system.systemd import notify
from mpproxy.system.throttle import log_throttled

STOP_S = 5.0  # On top of any time to drain.

_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15
_READY = b"R"
_SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP}
_POLL_S = 0.1
_RESTART_GAP_S = 0.5  # Between two starts of one child, so that a crash loop is not a busy one.

_log = structlog.get_logger()


@dataclass(eq=False)
class Child:
    name: str
    #: Gets its channel to the supervisor and a function to call once it serves, and again after
    #: each reload if it `follows` those. Ends on SIGTERM.
    run: Callable[[socket.socket, Callable[[], None]], int | None]
    #: Closes what the child has inherited and must not hold open.
    after_fork: Callable[[], None]
    follows: bool = True
    pid: int = 0
    ready: bool = False
    started_at: float = 0.0


class Supervisor:
    """Starts the stages in order, and stops them in reverse."""

    def __init__(
        self, stages: Sequence[Sequence[Child]], answer: Callable[[bytes], bytes], stop_s: float
    ) -> None:
        self._stages, self._answer, self._stop_s = stages, answer, stop_s
        self._selector = selectors.DefaultSelector()
        self._stop_requests = 0
        #: Gives the steps of a reload. With none, SIGHUP is ignored.
        self.on_hangup: Callable[[], Iterator[bool]] = lambda: iter(())
        self._is_hung_up = False
        self._ended: set[Child] = set()

    def run(self, ready: Callable[[], None], stopping: Callable[[], None]) -> bool:
        """Until a signal to stop. False if a child could not start."""
        for number in _SIGNALS:
            signal.signal(number, self._on_signal)
        try:
            if not all(self._start_stage(stage) for stage in self._stages):
                return False
            ready()
            notify("READY")
            steps: Iterator[bool] = iter(())
            while not self._stop_requests:
                if (is_busy := next(steps, None)) is None and self._is_hung_up:
                    self._is_hung_up, steps, is_busy = False, self.on_hangup(), True
                self._replace_the_dead()
                self._poll(0 if is_busy else _POLL_S)
            return True
        finally:
            notify("STOPPING")
            stopping()
            for stage in reversed(self._stages):
                self._stop_stage(stage)

    def end(self, child: Child) -> None:
        """At once, and with no tidying up. One that is in a stage is replaced."""
        if child.pid:
            os.kill(child.pid, signal.SIGKILL)
            self._ended.add(child)
        while child.pid:
            self._poll()
        child.ready, child.started_at = False, -_RESTART_GAP_S

    def expect_reload(self) -> list[Child]:
        """The children that will be ready again once a reload is in force."""
        children = [child for stage in self._stages for child in stage]
        for child in children:
            child.ready &= not child.follows
        return children

    def _start_stage(self, stage: Sequence[Child]) -> bool:
        for child in stage:
            self.start(child)
        while any(child.pid and not child.ready for child in stage):
            self._poll()
        return all(child.ready for child in stage)

    def _replace_the_dead(self) -> None:
        for stage in self._stages:
            for child in stage:
                due = time.monotonic() - child.started_at > _RESTART_GAP_S
                if not child.pid and due and not self._stop_requests:
                    self.start(child)
                    if child not in self._ended:
                        _log.warning("replaced a process that died", name=child.name, pid=child.pid)
                    self._ended.discard(child)

    def _stop_stage(self, stage: Sequence[Child]) -> None:
        for child in stage:
            if child.pid:
                os.kill(child.pid, signal.SIGTERM)
        deadline, requests = time.monotonic() + self._stop_s, max(self._stop_requests, 1)
        while alive := [child for child in stage if child.pid]:
            if time.monotonic() > deadline or self._stop_requests > requests:  # Asked twice.
                for child in alive:
                    os.kill(child.pid, signal.SIGKILL)
            self._poll()

    def _poll(self, timeout_s: float = _POLL_S) -> None:
        for key, _ in self._selector.select(timeout_s):
            child, channel = key.data
            message = b""
            with suppress(ConnectionError):
                message = channel.recv(256)
            if message == _READY:
                child.ready = True
            elif message:
                self._reply(child, channel, message)
            else:
                self._selector.unregister(channel)
                channel.close()
                # The child has usually exited. One that only shut its channel must not hang us.
                os.kill(child.pid, signal.SIGKILL)
                os.waitpid(child.pid, 0)
                child.pid = 0

    def _reply(self, child: Child, channel: socket.socket, message: bytes) -> None:
        try:
            with suppress(OSError):  # The child died while it waited.
                channel.send(self._answer(message), socket.MSG_DONTWAIT)
        except Malformed as error:
            log_throttled("a process sent a bad message", name=child.name, cause=str(error))
            os.kill(child.pid, signal.SIGKILL)  # It is faulty or worse, so replace it.

    def start(self, child: Child) -> None:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        parent = os.getpid()
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)  # Until the child has its own.
        child.pid, child.ready, child.started_at = os.fork(), False, time.monotonic()
        if not child.pid:
            ours.close()
            for key in list(self._selector.get_map().values()):
                key.data[1].close()  # Or this child could speak to its siblings in our name.
            self._selector.close()
            os._exit(_be_child(child, theirs, parent))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
        theirs.close()
        self._selector.register(ours, selectors.EVENT_READ, (child, ours))

    def _on_signal(self, number: int, frame: object) -> None:
        if number == signal.SIGHUP:
            self._is_hung_up = True
        else:
            self._stop_requests += 1


def _be_child(child: Child, channel: socket.socket, parent: int) -> int:
    def ready() -> None:
        channel.send(_READY)

    try:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            return 1
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches us all; the parent decides.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        ctypes.CDLL(None).prctl(_PR_SET_NAME, f"mbox {child.name}".encode())  # For ps and top.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
        child.after_fork()
        # The collector would write to every object from before the fork, and so copy its page.
        gc.freeze()
        return child.run(channel, ready) or 0
    except BaseException:
        _log.exception("a process failed", name=child.name)
        return 1
