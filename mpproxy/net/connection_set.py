"""What a worker's streams have in common: one timer, and a bound on the memory that they hold."""

import asyncio
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpproxy.net.connection import Stream

SMALL_BYTES = 4096
_SWEEP_S = 0.2
_MOST_READ_BYTES = 64 * 1024
_STALLED_BYTES = 8 << 20
_MOST_HOARDERS = 128


class Streams:
    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.open: set[Stream] = set()
        self._scratch = memoryview(bytearray(_MOST_READ_BYTES))
        #: Every read goes here, and is copied out at once.
        self.scratch = self._scratch
        self._stalled = 0
        self._hoarders: dict[Stream, None] = {}
        self._unflushed: list[Stream] = []
        self._sweep()

    def flush_soon(self, stream: "Stream") -> None:
        """Small writes go out together, since each system call leaves the CPU's caches cold."""
        if not self._unflushed:
            self.loop.call_soon(self._flush)
        self._unflushed.append(stream)

    def _flush(self) -> None:
        streams, self._unflushed = self._unflushed, []
        for stream in streams:
            stream.flush()

    def count_stalled(self, change: int) -> None:
        """Each stream whose peer does not read holds a few reads, so with many, reads shrink."""
        self._stalled += change
        self.scratch = self._scratch[: max(_STALLED_BYTES // (self._stalled or 1), SMALL_BYTES)]

    def hoards(self, stream: "Stream") -> None:
        """It holds a large, unfinished request. Of too many such, the oldest has had its time."""
        self._hoarders[stream] = None
        if len(self._hoarders) > _MOST_HOARDERS:
            self.hoards_no_more(oldest := next(iter(self._hoarders)))
            oldest.time_out()

    def hoards_no_more(self, stream: "Stream") -> None:
        self._hoarders.pop(stream, None)

    def close(self) -> None:
        self._timer.cancel()
        for stream in list(self.open):
            stream.reset()

    def _sweep(self) -> None:
        self._timer = self.loop.call_later(_SWEEP_S, self._sweep)
        now = self.loop.time()
        for stream in [s for s in self.open if s.read_deadline < now or s.write_deadline < now]:
            stream.expire(now)
