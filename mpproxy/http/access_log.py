"""A line for each request, up to so many a second. Past that, one line of counts."""

import asyncio
from collections import Counter
from collections.abc import Callable

import structlog

from mpproxy.core.senders.identity import Sender
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.h1_parser import Request, encode
from mpproxy.http.replies import ERROR_PAGES
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.proxy.counters import NO_SITE, LastRefusals, RequestCounters

_MOST_TEXT_BYTES = 200

_log = structlog.get_logger()


class AccessLog:
    def __init__(self, per_second: int, worker: int) -> None:
        self.per_second = self._left = per_second
        self._worker = worker
        self.tallies: RequestCounters | None = None
        self.last_refusals: LastRefusals | None = None
        self._unlogged: Counter[str] = Counter()
        self._loop = asyncio.get_running_loop()
        #: Is told every outcome too, but of clients that come through a trusted proxy.
        self.watcher: Callable[[Sender, str], None] | None = None
        self._each_second()

    def record(
        self,
        client: ClientInfo,
        status: int,
        outcome: str,
        request: Request | None = None,
        vhost: HostMatch | None = None,
        began: float = 0,
    ) -> None:
        if self.watcher and not client.trusted:
            self.watcher(client.sender, outcome)
        if self.tallies:
            site = vhost.number if vhost else NO_SITE
            seconds = self._loop.time() - began if outcome == "relayed" else -1
            self.tallies.count(self._worker, site, outcome, seconds)
            if self.last_refusals and outcome in ERROR_PAGES and outcome != "proved":
                self.last_refusals.note(client.sender, site, outcome, self._loop.time())
        if not self._left:
            self._unlogged[outcome] += 1
            return
        self._left -= 1
        details: dict[str, object] = {}
        if request:
            details = {
                "site": vhost.site.host if vhost else None,
                "method": request.method,
                # Queries hold secrets too often to be logged.
                "path": _text(request.target.partition(b"?")[0]),
                "user_agent": _text(encode(request.headers.get("User-Agent", ""))),
                "duration_ms": round((self._loop.time() - began) * 1000),
            }
        _log.info("request", client=str(client.address), status=status, outcome=outcome, **details)

    def set_rate(self, per_second: int) -> None:
        self.per_second = self._left = per_second

    def would(self, client: ClientInfo, vhost: HostMatch | None, outcome: str) -> None:
        """In a dry run: what the client would have got."""
        if self.tallies:
            self.tallies.count_waived(self._worker, vhost.number if vhost else NO_SITE, outcome)
        if not self._left:
            self._unlogged[f"would_{outcome}"] += 1
            return
        self._left -= 1
        site = vhost.site.host if vhost else None
        _log.info("would refuse", client=str(client.address), outcome=outcome, site=site)

    def flush(self) -> None:
        if self._unlogged and self.per_second:
            _log.info("requests not logged", **self._unlogged)
        self._unlogged.clear()

    def _each_second(self) -> None:
        self._loop.call_later(1, self._each_second)
        self._left = self.per_second
        self.flush()


def _text(data: bytes) -> str:
    return data[:_MOST_TEXT_BYTES].decode(errors="replace")
