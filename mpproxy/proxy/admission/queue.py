"""One site's request policing in one worker: the event loop's side of `core.admission`."""

import asyncio
import random
from collections.abc import Callable

from mpproxy.core.requests.admission import TICK_S, Admission, Ticket
from mpproxy.core.requests.request_classes import Kinds
from mpproxy.core.requests.usage import Account
from mpproxy.core.senders.identity import Standing
from mpproxy.net.connection_set import SMALL_BYTES
from mpproxy.proxy.admission.long_lived import OpenStreams
from mpproxy.proxy.row_client import RowFinder
from mpproxy.state.shared import Shared

_FORGET_S = 3.0  # Less than half the time after which an idle row can be taken.
_FIRST_COST_S = 0.01
_TIMER_S = 0.001  # The event loop's clock is no finer.


class Policing:
    def __init__(
        self,
        site: int,
        shared: Shared,
        finder: RowFinder,
        worker: int,
        poke: Callable[[int], None],
        streams: OpenStreams,
    ) -> None:
        board, first_shares = shared.boards[site], shared.first_shares[site]
        self.queue = Admission(board, first_shares, worker, poke, random.Random().random)
        self.streams, self.kinds = streams, Kinds()
        self.accounts: dict[Standing, Account] = {}
        self._site, self._finder, self._loop = site, finder, asyncio.get_running_loop()
        self._is_ticking = self.is_dry = False
        self._forgotten_at = 0.0

    async def open_account(self, who: Standing) -> Account:
        index = await self._finder.find(self._site, who)
        account = Account(
            who, self._finder.table, index, self.queue.orders.typical_s or _FIRST_COST_S
        )
        account.seen_at = self._loop.time()
        account = self.accounts.setdefault(who, account)
        self.wake()
        return account

    def wake(self) -> None:
        """The tick runs only while there is something to look after."""
        if not self._is_ticking:
            self._is_ticking = True
            self._loop.call_later(TICK_S, self._tick, self._loop.time() + TICK_S)

    async def wait(self, ticket: Ticket, held_bytes: int) -> bool:
        """Whether it is admitted."""
        answer: asyncio.Future[bool] = self._loop.create_future()
        ticket.tell, ticket.bulk = answer.set_result, 1 + held_bytes // SMALL_BYTES
        self.queue.wait(ticket, self._loop.time())
        return await asyncio.shield(answer)

    def _tick(self, due: float) -> None:
        now, queue = self._loop.time(), self.queue
        queue.tick(now, max(now - due - _TIMER_S, 0))
        if queue.orders.stalled and not self.is_dry:
            self.streams.free_the_origin(now)
        if now - self._forgotten_at >= _FORGET_S:
            self._forget_the_idle(now)
            self.kinds.age()
        self._is_ticking = bool(self.accounts or self.streams) or not queue.is_idle
        if self._is_ticking:
            self._loop.call_later(TICK_S, self._tick, now + TICK_S)

    def _forget_the_idle(self, now: float) -> None:
        rows, self._forgotten_at = self._finder.table.rows, now
        for who, account in list(self.accounts.items()):
            if account.seen_at < now - _FORGET_S:
                del self.accounts[who]
            else:
                rows[account.index].requested_s = int(now)
