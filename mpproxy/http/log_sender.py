"""Sends one worker's access log lines down the pipe to the logger, without ever waiting."""

import asyncio
import json
import os
import select
from collections import deque
from datetime import UTC, datetime

from mpproxy.system.throttle import log_throttled

_BATCH_S = 0.02
_MOST_HELD = 20_000  # Lines that wait for room in the pipe. Further ones are dropped.


class LogSender:
    """Takes events as a structlog logger does, and gives them the same keys."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._lines: deque[bytes] = deque()
        self._dropped = 0
        self._timer: asyncio.TimerHandle | None = None
        self._loop = asyncio.get_running_loop()

    def info(self, event: str, **details: object) -> None:
        timestamp = datetime.now(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
        details |= {"event": event, "level": "info", "timestamp": timestamp}
        line = json.dumps(details).encode() + b"\n"
        if len(self._lines) >= _MOST_HELD or len(line) > select.PIPE_BUF:
            self._dropped += 1
            log_throttled("the access log's file cannot keep up", lines_lost=self._dropped)
            return
        self._lines.append(line)
        self._flush_soon()

    def _flush_soon(self) -> None:
        self._timer = self._timer or self._loop.call_later(_BATCH_S, self._on_timer)

    def _on_timer(self) -> None:
        self._timer = None
        self.flush()

    def flush(self) -> None:
        """A write of up to PIPE_BUF is all or nothing, so workers never mix their lines."""
        lines = self._lines
        while lines:
            batch = lines.popleft()
            while lines and len(batch) + len(lines[0]) <= select.PIPE_BUF:
                batch += lines.popleft()
            try:
                os.write(self._descriptor, batch)
            except BlockingIOError:
                lines.appendleft(batch)
                self._flush_soon()
                return
