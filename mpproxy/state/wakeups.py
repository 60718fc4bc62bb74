"""Lets any process wake a worker's event loop, so that the worker checks shared memory."""

import os
from contextlib import suppress


class Wakeups:
    """One eventfd for each worker."""

    def __init__(self, workers: int) -> None:
        #: Indexed by worker number. Each becomes readable when its worker is woken.
        self.wake_fds = [os.eventfd(0, os.EFD_NONBLOCK) for _ in range(workers)]

    def wake(self, worker: int) -> None:
        with suppress(BlockingIOError):  # The counter is full, so the worker will wake anyway.
            os.eventfd_write(self.wake_fds[worker], 1)

    def wake_all(self) -> None:
        for worker in range(len(self.wake_fds)):
            self.wake(worker)

    def acknowledge(self, worker: int) -> None:
        """Resets the worker's eventfd after a wakeup."""
        os.eventfd_read(self.wake_fds[worker])
