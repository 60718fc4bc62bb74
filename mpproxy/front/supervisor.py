"""The mbox's first process: forks the others, replaces those that die, and answers them."""

import ctypes
import os
import selectors
import signal
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import structlog

_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15
_READY = b"R"
_STOP_SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP}
_RESTART_GAP_S = 0.5  # Between two starts of one child, so that a crash loop is not a busy one.

_log = structlog.get_logger()


@dataclass(eq=False)
class Child:
    name: str
    #: Gets its channel to the supervisor and a function to call once it serves. Ends on SIGTERM.
    run: Callable[[socket.socket, Callable[[], None]], int | None]
    #: Closes what the child has inherited and must not hold open.
    disinherit: Callable[[], None]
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

    def run(self, ready: Callable[[], None], stopping: Callable[[], None]) -> bool:
        """Until a signal to stop. False if a child could not start."""
        for number in _STOP_SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:  # nohup
                signal.signal(number, self._on_signal)
        try:
            if not all(self._start_stage(stage) for stage in self._stages):
                return False
            ready()
            while not self._stop_requests:
                self._poll()
                self._replace_the_dead()
            return True
        finally:
            stopping()
            for stage in reversed(self._stages):
                self._stop_stage(stage)

    def _start_stage(self, stage: Sequence[Child]) -> bool:
        for child in stage:
            self._start(child)
        while any(child.pid and not child.ready for child in stage):
            self._poll()
        return all(child.ready for child in stage)

    def _replace_the_dead(self) -> None:
        for stage in self._stages:
            for child in stage:
                due = time.monotonic() - child.started_at > _RESTART_GAP_S
                if not child.pid and due and not self._stop_requests:
                    self._start(child)
                    _log.warning("replaced a process that died", name=child.name, pid=child.pid)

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

    def _poll(self) -> None:
        for key, _ in self._selector.select(timeout=0.1):
            child, channel = key.data
            message = b""
            with suppress(ConnectionError):
                message = channel.recv(256)
            if message == _READY:
                child.ready = True
            elif message:
                with suppress(OSError):  # It died while it waited.
                    channel.send(self._answer(message), socket.MSG_DONTWAIT)
            else:
                self._selector.unregister(channel)
                channel.close()
                os.waitpid(child.pid, 0)
                child.pid = 0

    def _start(self, child: Child) -> None:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        parent = os.getpid()
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)  # Until the child has its own.
        child.pid, child.ready, child.started_at = os.fork(), False, time.monotonic()
        if not child.pid:
            ours.close()
            os._exit(_be_child(child, theirs, parent))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        theirs.close()
        self._selector.register(ours, selectors.EVENT_READ, (child, ours))

    def _on_signal(self, number: int, frame: object) -> None:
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
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        child.disinherit()
        return child.run(channel, ready) or 0
    except BaseException:
        _log.exception("a process failed", name=child.name)
        return 1
