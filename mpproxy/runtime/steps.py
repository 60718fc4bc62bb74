"""Long work that is written as a generator, so that a process can serve between its steps."""

import asyncio
import time
from collections.abc import Generator
from typing import TypeVar

_T = TypeVar("_T")
# A request needs about ten turns of the event loop, and may wait for one slice in each.
_SHORTEST_SLICE_S, _LONGEST_SLICE_S = 0.002, 0.05

#: Yields after each short step, and returns the result.
Steps = Generator[None, None, _T]


def finish(steps: Steps[_T]) -> _T:
    """Runs all the steps at once."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: _T = end.value
            return result


async def finish_in_slices(steps: Steps[None]) -> None:
    """Lets the event loop turn between steps. A busy loop gets no more than half of the time."""
    pause_at = time.monotonic() + _SHORTEST_SLICE_S
    for _ in steps:
        if (paused_at := time.monotonic()) >= pause_at:
            await asyncio.sleep(0)
            now = time.monotonic()
            pause_at = now + min(max(now - paused_at, _SHORTEST_SLICE_S), _LONGEST_SLICE_S)
