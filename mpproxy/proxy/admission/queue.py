"""One site's request policing in one worker: the event loop's side of `core.admission`."""

import asyncio
import random
from collections.abc import Callable

from mpproxy.core.requests.admission import TICK_S, Admission, QueuedRequest
from mpproxy.core.requests.request_classes import RequestClassifier
from mpproxy.core.requests.usage import SenderUsage
from mpproxy.core.senders.identity import SenderProfile
from mpproxy.net.connection_set import SMALL_BYTES
from mpproxy.proxy.admission.long_lived import LongLivedRequests
from mpproxy.proxy.row_client import RowClient
from mpproxy.state.shared import Shared

_FORGET_S = 3.0  # Less than half the time after which an idle row can be taken.
_FIRST_COST_S = 0.01
_TIMER_S = 0.001  # The event loop's clock is no finer.


class SiteQueue:
    def __init__(
        self,
        site: int,
        shared: Shared,
        row_client: RowClient,
        worker: int,
        wake: Callable[[int], None],
        streams: LongLivedRequests,
    ) -> None:
        board, initial_shares = shared.boards[site], shared.initial_shares[site]
        self.queue = Admission(board, initial_shares, worker, wake, random.Random().random)
        self.streams, self.classifier = streams, RequestClassifier()
        self.usages: dict[SenderProfile, SenderUsage] = {}
        self._site, self._row_client, self._loop = site, row_client, asyncio.get_running_loop()
        self._is_ticking = self.is_dry = False
        self._forgotten_at = 0.0

    async def start_usage(self, sender: SenderProfile) -> SenderUsage:
        index = await self._row_client.find(self._site, sender)
        usage = SenderUsage(
            sender, self._row_client.table, index, self.queue.limits.typical_s or _FIRST_COST_S
        )
        usage.seen_at = self._loop.time()
        usage = self.usages.setdefault(sender, usage)
        self.wake()
        return usage

    def wake(self) -> None:
        """The tick runs only while there is something to look after."""
        if not self._is_ticking:
            self._is_ticking = True
            self._loop.call_later(TICK_S, self._tick, self._loop.time() + TICK_S)

    async def wait(self, ticket: QueuedRequest, held_bytes: int) -> bool:
        """Whether it is admitted."""
        answer: asyncio.Future[bool] = self._loop.create_future()
        ticket.tell, ticket.bulk = answer.set_result, 1 + held_bytes // SMALL_BYTES
        self.queue.wait(ticket, self._loop.time())
        return await asyncio.shield(answer)

    def _tick(self, due: float) -> None:
        now, queue = self._loop.time(), self.queue
        queue.tick(now, max(now - due - _TIMER_S, 0))
        if queue.limits.stalled and not self.is_dry:
            self.streams.free_the_origin(now)
        if now - self._forgotten_at >= _FORGET_S:
            self._forget_the_idle(now)
            self.classifier.age()
        self._is_ticking = bool(self.usages or self.streams) or not queue.is_idle
        if self._is_ticking:
            self._loop.call_later(TICK_S, self._tick, now + TICK_S)

    def _forget_the_idle(self, now: float) -> None:
        activity = self._row_client.table.activity
        self._forgotten_at = now
        for sender, usage in list(self.usages.items()):
            if usage.seen_at < now - _FORGET_S:
                del self.usages[sender]
            else:
                activity[usage.index].requested_s = int(now)
