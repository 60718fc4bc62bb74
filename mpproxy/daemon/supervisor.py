"""A daemon's first process. It forks the others, answers them, and replaces any that fails."""

import os
import selectors
import signal
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import structlog

from mpproxy.core.base.verdicts import Malformed
from mpproxy.daemon.child import READY, SIGNALS, Child
from mpproxy.daemon.watchdog import Pulse, observe
from mpproxy.system import heartbeat
from mpproxy.system.systemd import notify, ping_watchdog
from mpproxy.system.throttle import log_throttled

STOP_S = 5.0  # How long a stage has to exit after SIGTERM, on top of any time to drain.

_POLL_S = 0.1
_RESTART_GAP_S = 0.5  # Between two starts of one child, so that a crash loop is not a busy one.

_log = structlog.get_logger()


class Supervisor:
    """Runs the children in stages. It starts the stages in order, and stops them in reverse."""

    def __init__(
        self, stages: Sequence[Sequence[Child]], answer: Callable[[bytes], bytes], stop_s: float
    ) -> None:
        """`answer` replies to a child's message. A stage has `stop_s` to exit before SIGKILL."""
        self._stages = stages
        self._children = [child for stage in stages for child in stage]
        self._answer = answer
        self._stop_s = stop_s
        self._selector = selectors.DefaultSelector()
        self._stop_requests = 0
        #: Returns the steps of a reload. By default there are none, so SIGHUP is ignored.
        self.on_hangup: Callable[[], Iterator[bool]] = lambda: iter(())
        #: Is called while no reload is under way, and returns the steps of any other work.
        self.on_idle: Callable[[], Iterator[bool]] = lambda: iter(())
        #: Is called ten times a second, after the children have been checked.
        self.on_check: Callable[[], object] = lambda: None
        self._check_at = 0.0
        self._is_serving = False
        self._got_sighup = False
        self._ended: set[Child] = set()  # Killed on purpose, so no warning is logged.

    def run(self, ready: Callable[[], None], stopping: Callable[[], None]) -> bool:
        """Runs until SIGTERM or SIGINT. Returns False if a child could not start.

        `ready` is called once every child is ready, and `stopping` before the children are stopped.
        """
        for number in SIGNALS:
            signal.signal(number, self._on_signal)
        # Scripts that rotate logs send this by habit. The logger needs no signal.
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        try:
            if not all(self._start_stage(stage) for stage in self._stages):
                return False
            self._is_serving = True
            ready()
            notify("READY")
            steps: Iterator[bool] = iter(())
            while not self._stop_requests:
                if (is_busy := next(steps, None)) is None and self._got_sighup:
                    self._got_sighup = False
                    steps = self.on_hangup()
                    is_busy = True
                elif is_busy is None:
                    is_busy = next(steps := self.on_idle(), None)
                self._restart_dead_children()
                if time.monotonic() >= self._check_at:
                    self._check_children()
                self._poll(0 if is_busy else _POLL_S)
            return True
        finally:
            self._is_serving = False
            notify("STOPPING")
            stopping()
            for stage in reversed(self._stages):
                self._stop_stage(stage)

    def end(self, child: Child) -> None:
        """Kills a child with SIGKILL, and waits for it. A child in a stage is then restarted."""
        if child.pid:
            self._kill(child)
        while child.pid:
            self._poll()
        child.ready = False
        child.started_at = -_RESTART_GAP_S

    def expect_reload(self) -> list[Child]:
        """Marks the children that apply reloads as not ready, and returns every stage's children.

        The reload is in force once all of them are ready again.
        """
        for child in self._children:
            child.ready &= not child.applies_reloads
        return self._children

    def _start_stage(self, stage: Sequence[Child]) -> bool:
        for child in stage:
            self.start(child)
        while any(child.pid and not child.ready for child in stage):
            self._poll()
        return all(child.ready for child in stage)

    def _restart_dead_children(self) -> None:
        for child in self._children:
            due = time.monotonic() - child.started_at > _RESTART_GAP_S
            if not child.pid and due and not self._stop_requests:
                self.start(child)
                if child not in self._ended:
                    _log.warning("replaced a process that died", name=child.name, pid=child.pid)
                self._ended.discard(child)

    def _check_children(self) -> None:
        """Reports each child whose heartbeat has stopped, and kills it once it counts as hung."""
        self._check_at = time.monotonic() + _POLL_S
        for child in self._children:
            if not (child.pid and child.status) or child in self._ended:
                continue
            pulse = child.watchdog.judge(observe(child.pid, child.status.heartbeat))
            if pulse is not Pulse.ALIVE:
                _alert(child, "has hung", child.watchdog.cause)
            elif child.ready:
                child.alarm.clear(f"the {child.name} process runs again", pid=child.pid)
            if pulse is Pulse.HUNG:
                _log.warning("replacing a process that hung", name=child.name, pid=child.pid)
                self._kill(child)
        self.on_check()

    def _kill(self, child: Child) -> None:
        os.kill(child.pid, signal.SIGKILL)
        self._ended.add(child)

    def _stop_stage(self, stage: Sequence[Child]) -> None:
        for child in stage:
            if child.pid:
                os.kill(child.pid, signal.SIGTERM)
                os.kill(child.pid, signal.SIGCONT)  # A stopped child would not see the other.
        deadline = time.monotonic() + self._stop_s
        requests = max(self._stop_requests, 1)
        while alive := [child for child in stage if child.pid]:
            # A further signal to stop cuts the wait short.
            if time.monotonic() > deadline or self._stop_requests > requests:
                for child in alive:
                    os.kill(child.pid, signal.SIGKILL)
            self._poll()

    def _poll(self, timeout_s: float = _POLL_S) -> None:
        """Handles the children's messages, and reaps each child whose channel has closed."""
        heartbeat.beat()
        ping_watchdog()
        for key, _ in self._selector.select(timeout_s):
            child, channel = key.data
            message = b""
            with suppress(ConnectionError):
                message = channel.recv(256)
            if message == READY:
                child.ready = True
            elif message:
                self._reply(child, channel, message)
            else:
                self._selector.unregister(channel)
                channel.close()
                # The child has usually exited. One that only shut its channel must not hang us.
                os.kill(child.pid, signal.SIGKILL)
                _, wait_status = os.waitpid(child.pid, 0)
                child.pid = 0
                if child.status and child not in self._ended and self._is_serving:
                    _alert(child, "has died", _cause_of_death(wait_status))

    def _reply(self, child: Child, channel: socket.socket, message: bytes) -> None:
        try:
            with suppress(OSError):  # The child died while it waited.
                channel.send(self._answer(message), socket.MSG_DONTWAIT)
        except Malformed as error:
            log_throttled("a process sent a bad message", name=child.name, cause=str(error))
            os.kill(child.pid, signal.SIGKILL)  # The child is faulty or compromised, so replace it.

    def start(self, child: Child) -> None:
        """Forks the child, without waiting for it to be ready."""
        child.before_fork()
        if child.status:  # Starting is a long job, which the child's first beat ends.
            child.status.heartbeat[0] = time.monotonic() + heartbeat.LONGEST_JOB_S
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        parent = os.getpid()
        # Block signals until the child has installed its own handlers.
        signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        try:
            child.pid = os.fork()
        except OSError:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
            raise
        child.ready = False
        child.watchdog.restart()
        child.started_at = time.monotonic()
        if not child.pid:
            ours.close()
            for key in list(self._selector.get_map().values()):
                # Otherwise this child could pose as the supervisor to its siblings.
                key.data[1].close()
            self._selector.close()
            os._exit(child.main(theirs, parent))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
        theirs.close()
        self._selector.register(ours, selectors.EVENT_READ, (child, ours))

    def _on_signal(self, number: int, frame: object) -> None:
        if number == signal.SIGHUP:
            self._got_sighup = True
        else:
            self._stop_requests += 1


def _alert(child: Child, what: str, cause: str) -> None:
    child.alarm.trigger(
        f"the {child.name} process {what}",
        is_vital=child.is_vital,
        cause=cause,
        remedy="it is being replaced; if this happens again, see the log",
    )


def _cause_of_death(wait_status: int) -> str:
    code = os.waitstatus_to_exitcode(wait_status)
    return f"exit status {code}" if code >= 0 else f"signal {-code} ({signal.strsignal(-code)})"
