"""A line for each request, up to so many a second. Past that, one line of counts."""

import asyncio
from collections import Counter
from collections.abc import Callable

import structlog

from mpproxy.core.senders import Sender
from mpproxy.front.clients import Client
from mpproxy.front.heads import Request, encode
from mpproxy.front.names import Visit

_MOST_TEXT_BYTES = 200

_log = structlog.get_logger()


class AccessLog:
    def __init__(self, per_second: int) -> None:
        self._per_second = self._left = per_second
        self._unlogged: Counter[str] = Counter()
        self._loop = asyncio.get_running_loop()
        #: Is told every outcome too, but of clients that come through a trusted proxy.
        self.watcher: Callable[[Sender, str], None] | None = None
        self._each_second()

    def record(
        self,
        client: Client,
        status: int,
        outcome: str,
        request: Request | None = None,
        visit: Visit | None = None,
        began: float = 0,
    ) -> None:
        if self.watcher and not client.trusted:
            self.watcher(client.sender, outcome)
        if not self._left:
            self._unlogged[outcome] += 1
            return
        self._left -= 1
        details: dict[str, object] = {}
        if request:
            details = {
                "site": visit.site.host if visit else None,
                "method": request.method,
                # Queries hold secrets too often to be logged.
                "path": _text(request.target.partition(b"?")[0]),
                "user_agent": _text(encode(request.headers.get("User-Agent", ""))),
                "duration_ms": round((self._loop.time() - began) * 1000),
            }
        _log.info("request", client=str(client.address), status=status, outcome=outcome, **details)

    def flush(self) -> None:
        if self._unlogged and self._per_second:
            _log.info("requests not logged", **self._unlogged)
        self._unlogged.clear()

    def _each_second(self) -> None:
        self._loop.call_later(1, self._each_second)
        self._left = self._per_second
        self.flush()


def _text(data: bytes) -> str:
    return data[:_MOST_TEXT_BYTES].decode(errors="replace")
