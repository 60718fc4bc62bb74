"""The `AdmissionState` of every pool."""

import ctypes as c

import numpy as np

from mpproxy.core.base.memory import UNPROTECTED, Memory, Process
from mpproxy.core.requests.admission_state import AdmissionState


class AdmissionStates(list[AdmissionState]):
    """Every pool's state, by the pool's number.

    Their `alive_at` lie side by side, so that one comparison finds the pools that are in use.
    """

    def __init__(self, pools: int, workers: int, memory: Memory = UNPROTECTED) -> None:
        alive_at = memory.numbers("alive", c.c_double, pools * workers, Process.WORKER)
        parts = (alive_at[pool * workers : (pool + 1) * workers] for pool in range(pools))
        super().__init__(AdmissionState(workers, memory, part) for part in parts)
        self._workers = workers
        self._alive_at = alive_at
        self._seen = bytes(alive_at.nbytes)

    def newly_active(self) -> set[int]:
        """Returns the pools at which a worker has dispatched since this process last asked."""
        before, self._seen = self._seen, self._alive_at.tobytes()
        if self._seen == before:
            return set()
        (places,) = (np.frombuffer(self._seen, "u8") != np.frombuffer(before, "u8")).nonzero()
        return {place // self._workers for place in places.tolist()}
