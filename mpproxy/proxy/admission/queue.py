"""One worker's admission queues: the timers and futures around `core.requests.admission`."""

import asyncio
import random
from collections.abc import Callable, Sequence

from mpproxy.core.requests.admission import Admission
from mpproxy.core.requests.admission_state import TICK_S, AdmissionState
from mpproxy.core.requests.long_lived import LongLivedRequests
from mpproxy.core.requests.request_classes import RequestClassifier
from mpproxy.core.requests.usage import QueuedRequest, SenderUsage
from mpproxy.core.senders.identity import SenderProfile
from mpproxy.http.enforcer import Enforcer
from mpproxy.net.connection_set import SMALL_BYTES
from mpproxy.proxy.admission.ticker import Ticker
from mpproxy.proxy.row_client import RowClient
from mpproxy.state.sender_counters import PerSenderCounters

_FORGET_S = 3.0  # Under half of `row_allocator.IDLE_S`, so we forget a row before it can be reused.
_TICKS_BEFORE_REST = 4  # As long as `Admission` takes between two reviews.


class PoolQueue:
    """One worker's queue for one pool of origins."""

    def __init__(
        self,
        admission: Admission,
        long_lived: LongLivedRequests,
        row_client: RowClient,
        enforcer: Enforcer,
        tickers: "Sequence[Ticker[PoolQueue]]",
    ) -> None:
        self.admission = admission
        self.long_lived = long_lived
        self.most_long_lived = 0  # For each sender.
        self.enforcer = enforcer
        self.classifier = RequestClassifier()
        #: The senders that this worker has seen lately, each with the number of its scope.
        self.usages: dict[tuple[int, SenderProfile], SenderUsage] = {}
        self._row_client = row_client
        self._loop = asyncio.get_running_loop()
        self._tickers = tickers
        self._ticks_left = 0

    async def start_usage(self, scope: int, sender: SenderProfile) -> SenderUsage:
        """Adds a sender to `usages`. This may wait for the supervisor to give the sender a row."""
        index = await self._row_client.find(scope, sender)
        usage = SenderUsage(sender, self._row_client.table, index)
        usage.seen_at = self._loop.time()
        usage = self.usages.setdefault((scope, sender), usage)
        self.keep_ticking()
        return usage

    def keep_ticking(self) -> None:
        """Call it before giving `admission` any work."""
        self._ticks_left = _TICKS_BEFORE_REST
        for ticker in self._tickers:
            ticker.add(self)

    async def wait(self, request: QueuedRequest, held_bytes: int) -> bool:
        """Queues the request. True once it is admitted, or False if it is refused."""
        decided: list[bool] = []
        request.on_decided = decided.append  # Most of a flood is refused at once, with no future.
        request.size_units = 1 + held_bytes // SMALL_BYTES
        self.admission.wait(request, self._loop.time())
        if decided:
            return decided[0]
        answer: asyncio.Future[bool] = self._loop.create_future()
        request.on_decided = answer.set_result
        return await asyncio.shield(answer)

    def tick(self, now: float, lag_s: float) -> bool:
        """Returns whether the queue needs the next tick too."""
        if not self.admission.is_idle or self.long_lived.needs_ticks:
            self._ticks_left = _TICKS_BEFORE_REST
            self.admission.tick(now, lag_s)
            if self.enforcer.is_enforcing:
                self.long_lived.tick(now)
        elif self._ticks_left:
            self._ticks_left -= 1
            if not self._ticks_left:
                self.admission.rest(now)
        return bool(self._ticks_left or self.long_lived)

    def age(self, now: float, lag_s: float) -> bool:
        """Runs every `_FORGET_S`. Returns whether the queue still knows any senders."""
        self._forget_idle_senders(now)
        self.classifier.age()
        if self.long_lived:
            self.admission.dispatch(now)  # This tells the controller that the pool is in use.
        return bool(self.usages or self.long_lived) or not self.admission.is_idle

    def _forget_idle_senders(self, now: float) -> None:
        """Drops idle senders from `usages`, and marks the rest as active to keep their rows."""
        activity = self._row_client.table.activity
        for key, usage in list(self.usages.items()):
            if usage.seen_at < now - _FORGET_S and not self.long_lived.count(usage.sender.identity):
                del self.usages[key]
            else:
                activity[usage.index].requested_s = int(now)


class PoolQueues:
    """All of one worker's queues. A queue outlasts a reload, with the requests that wait in it."""

    def __init__(
        self,
        worker: int,
        states: Sequence[AdmissionState],
        long_lived_counters: PerSenderCounters,
        wake_worker: Callable[[int], None],
        row_client: RowClient,
        enforcer: Enforcer,
    ) -> None:
        self._worker = worker
        self._states = states
        self._long_lived_counters = long_lived_counters
        self._wake_worker = wake_worker
        self._row_client = row_client
        self._enforcer = enforcer
        self._queues: dict[int, PoolQueue] = {}
        self._ticker = Ticker(TICK_S, PoolQueue.tick)
        self._slow_ticker = Ticker(_FORGET_S, PoolQueue.age)
        # This worker may replace a dead one, whose requests are still counted.
        long_lived_counters.forget(worker)
        for state in states:
            state.forget(worker)

    def for_pool(self, pool: int, most_long_lived: int) -> PoolQueue:
        if not (queue := self._queues.get(pool)):
            worker = self._worker
            queue = self._queues[pool] = PoolQueue(
                Admission(self._states[pool], worker, self._wake_worker, random.Random().random),
                LongLivedRequests(self._states[pool], self._long_lived_counters, worker),
                self._row_client,
                self._enforcer,
                (self._ticker, self._slow_ticker),
            )
        queue.most_long_lived = most_long_lived
        return queue

    def dispatch(self, now: float) -> None:
        """Admits waiting requests into any places that other workers have freed."""
        for queue in list(self._ticker.active):
            if not queue.admission.is_idle:
                queue.admission.dispatch(now)
