"""Counts each outcome, for the metrics and for the admin API's `why`."""

import asyncio

from mpproxy.http.client_address import ClientInfo
from mpproxy.http.h1_parser import Request
from mpproxy.http.outcomes import OutcomeObserver
from mpproxy.http.replies import ERROR_PAGES
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.proxy.counters import NO_SITE, LastRefusals, RequestCounters


class OutcomeCounter(OutcomeObserver):
    """Writes one worker's outcomes to the shared counters."""

    def __init__(self, counters: RequestCounters, last_refusals: LastRefusals, worker: int) -> None:
        self._counters = counters
        self._last_refusals = last_refusals
        self._row_starts = counters.row_starts(worker)
        self._loop = asyncio.get_running_loop()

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
        if outcome == "relayed":
            self._counters.count_relayed(self._row_starts[site], self._loop.time() - began)
            return
        self._counters.count(self._row_starts[site], outcome)
        if outcome in ERROR_PAGES and outcome != "proved":
            self._last_refusals.note(client.sender, site, outcome, self._loop.time())

    def on_spared(self, client: ClientInfo, vhost: HostMatch | None, outcome: str) -> None:
        self._counters.count_spared(self._row_starts[vhost.number if vhost else NO_SITE], outcome)
