"""Counts each outcome, for the metrics, the dashboard and the admin API's `why`."""

import asyncio
from collections import defaultdict

from mpproxy.core.senders.identity import Sender
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.messages import Request
from mpproxy.http.outcomes import OutcomeObserver
from mpproxy.http.replies import ERROR_PAGES
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.proxy.counters import (
    NO_SITE,
    RESULTS,
    SPARED_RESULTS,
    LastRefusals,
    RequestCounters,
)
from mpproxy.state.top_sources import Result

# Each source's counts are gathered here, since a dictionary is several times quicker to update than
# the shared sketch. These bound the delay and the memory.
_FLUSH_S = 0.25
_MOST_UNFLUSHED = 2048
_RESULT_COUNT = len(Result)
_SERVED = int(Result.SERVED)


class OutcomeCounter(OutcomeObserver):
    """Writes one worker's outcomes to the shared counters."""

    def __init__(self, counters: RequestCounters, last_refusals: LastRefusals, worker: int) -> None:
        self._counters = counters
        self._last_refusals = last_refusals
        self._row_starts = counters.row_starts(worker)
        self._loop = asyncio.get_running_loop()
        self._unflushed = defaultdict[tuple[int, Sender], list[int]](lambda: [0] * _RESULT_COUNT)
        self._is_flush_due = False

    def on_outcome(
        self,
        client: ClientInfo,
        status: int,
        outcome: str,
        request: Request | None,
        vhost: HostMatch | None,
        began: float,
    ) -> None:
        site = vhost.number if vhost else NO_SITE
        counters, row_start = self._counters, self._row_starts[site]
        if request and request.rank is not None:
            counters.count_rank(row_start, request.rank, outcome == "over_share")
        if outcome == "relayed":
            counters.count_relayed(row_start, self._loop.time() - began)
            if status >= 500:
                counters.count_origin_error(row_start)
            self._count_source(site, client.sender, _SERVED if status < 500 else Result.FAILED)
            return
        counters.count(row_start, outcome)
        if outcome in RESULTS:
            self._count_source(site, client.sender, RESULTS[outcome])
        if outcome in ERROR_PAGES and outcome != "proved":
            self._last_refusals.note(client.sender, site, outcome, self._loop.time())

    def on_broken_response(self, client: ClientInfo, vhost: HostMatch) -> None:
        self._counters.count_broken_response(self._row_starts[vhost.number])
        self._count_source(vhost.number, client.sender, Result.FAILED)

    def on_spared(self, client: ClientInfo, vhost: HostMatch | None, outcome: str) -> None:
        site = vhost.number if vhost else NO_SITE
        self._counters.count_spared(self._row_starts[site], outcome)
        if outcome in SPARED_RESULTS:
            self._count_source(site, client.sender, SPARED_RESULTS[outcome])
        if outcome in ERROR_PAGES:
            self._last_refusals.note(client.sender, site, outcome, self._loop.time(), True)

    def _count_source(self, site: int, sender: Sender, result: int) -> None:
        self._unflushed[site, sender][result] += 1
        if len(self._unflushed) >= _MOST_UNFLUSHED:
            self._flush()
        elif not self._is_flush_due:
            self._is_flush_due = True
            self._loop.call_later(_FLUSH_S, self._on_timer)

    def _on_timer(self) -> None:
        self._is_flush_due = False
        self._flush()

    def _flush(self) -> None:
        second = int(self._loop.time())
        for (site, sender), counts in self._unflushed.items():
            self._counters.sources.add(site, sender, counts, second)
        self._unflushed.clear()
