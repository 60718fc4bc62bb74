"""Runs coroutines straight from the event loop's callbacks, with no task and no future.

With a task, each wait for a socket costs a future, a callback object and another turn of the loop.
That is more than parsing a request costs. A fiber is resumed by the socket's callback itself, so
the code that serves a request can still be read from top to bottom.

A fiber may await any future, but cannot be cancelled. So code that uses `asyncio.timeout` must run
in a task of its own, which the fiber awaits.
"""

import asyncio
from collections.abc import Coroutine, Generator
from typing import Any

from mpproxy.system import heartbeat

_PAUSED: Any = object()


class _Current:
    """`fiber` is the one whose code is running. It is None in a task, and in a plain callback."""

    def __init__(self) -> None:
        self.fiber: Fiber | None = None


CURRENT = _Current()


class Fiber:
    """One coroutine. Call `resume` to start it. Its errors are raised to whoever resumed it."""

    __slots__ = ("_steps",)

    def __init__(self, coroutine: Coroutine[Any, Any, None]) -> None:
        self._steps = coroutine.__await__()

    def resume(self, error: BaseException | None = None) -> None:
        """Runs the coroutine until it next waits. With `error`, its `PAUSE` raises that."""
        heartbeat.beat()  # One turn of the event loop may parse costly input for every connection.
        outer = CURRENT.fiber
        CURRENT.fiber = self
        try:
            awaited = self._steps.throw(error) if error else next(self._steps, _PAUSED)
        except (StopIteration, asyncio.CancelledError):  # The loop cancels its tasks as it closes.
            return
        finally:
            CURRENT.fiber = outer
        if awaited is _PAUSED:  # Or else it has ended.
            return
        if awaited is None:  # It is `asyncio.sleep(0)`.
            asyncio.get_running_loop().call_soon(self.resume)
        else:
            awaited._asyncio_future_blocking = False  # As a task does, by PEP 3156's protocol.
            awaited.add_done_callback(self._on_done)

    def _on_done(self, _: object) -> None:
        self.resume()


class _Pause:
    def __await__(self) -> Generator[object, None, bool]:
        yield _PAUSED
        return True


#: Awaiting this suspends the running fiber until someone resumes it. The result is always True.
PAUSE = _Pause()
