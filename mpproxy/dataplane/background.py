"""Runs slow work, such as iptables commands, on a second thread.

If the main loop paused for that work, the delay would look like congestion on the link.
"""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack

from mpproxy.system import heartbeat


class Background:
    """Runs one job at a time, in order. Closing the stack waits for the jobs to finish."""

    def __init__(self, stack: ExitStack) -> None:
        self._executor = stack.enter_context(ThreadPoolExecutor(1))
        self._jobs: deque[Future[None]] = deque()

    def run(self, job: Callable[[], None]) -> None:
        """Queues a job, and returns at once."""
        self._jobs.append(self._executor.submit(job))

    def is_idle(self) -> bool:
        """Returns whether every job has finished. Re-raises a finished job's exception."""
        while self._jobs and self._jobs[0].done():
            self._jobs.popleft().result()
        return not self._jobs

    def wait(self) -> None:
        """Blocks until every job has finished. Re-raises a job's exception."""
        with heartbeat.long_job():
            while self._jobs:
                self._jobs.popleft().result()
