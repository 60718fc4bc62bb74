"""This process's heartbeat: the time at which its main loop last made progress.

Like the log, there is one for each process. In a daemon it lies in shared memory, where the
supervisor's watchdog reads it. Anywhere else, beating has no effect.
"""

import asyncio
import time
from collections.abc import Iterator, MutableSequence
from contextlib import contextmanager

GAP_S = 0.25  # The longest time between two beats of an idle process.
LONGEST_JOB_S = 60.0
RESIGNED = -1.0

_slot: MutableSequence[float] = [0.0]


def keep_in(slot: MutableSequence[float] | None) -> None:
    """Makes this process write its beats to `slot[0]`, or with None to nowhere."""
    global _slot
    _slot = [0.0] if slot is None else slot


def beat() -> None:
    _slot[0] = time.monotonic()


def beat_on_event_loop() -> None:
    """Beats for as long as the running event loop turns."""
    beat()
    asyncio.get_running_loop().call_later(GAP_S, beat_on_event_loop)


def resign() -> None:
    """Says that this process serves no longer, so that it is replaced unless the daemon stops."""
    _slot[0] = RESIGNED
    keep_in(None)


@contextmanager
def long_job() -> Iterator[None]:
    """Surrounds work that may hold up the main loop for seconds, such as applying a reload."""
    before_s = _slot[0]  # It lies ahead if this job is part of another.
    _slot[0] = time.monotonic() + LONGEST_JOB_S
    try:
        yield
    finally:
        _slot[0] = max(before_s, time.monotonic())
