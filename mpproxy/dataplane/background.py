"""Slow work, off the packets' path. A pause there would read as a full link."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack


class Background:
    """Does one job at a time, in order. The stack waits for them as it closes."""

    def __init__(self, stack: ExitStack) -> None:
        self._executor = stack.enter_context(ThreadPoolExecutor(1))
        self._jobs: deque[Future[None]] = deque()

    def run(self, job: Callable[[], None]) -> None:
        self._jobs.append(self._executor.submit(job))

    def is_idle(self) -> bool:
        """Raises what a job has raised."""
        while self._jobs and self._jobs[0].done():
            self._jobs.popleft().result()
        return not self._jobs

    def wait(self) -> None:
        while self._jobs:
            self._jobs.popleft().result()
