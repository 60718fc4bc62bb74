"""Finds a sender's row for a worker: in the shared table, or else by asking the row allocator."""

import asyncio
import socket
import time
from collections import deque

from mpproxy.core.base.units import SECOND
from mpproxy.core.senders.identity import SenderProfile
from mpproxy.core.senders.row_allocator import ROW_REPLY, row_request
from mpproxy.core.senders.table import SenderTable
from mpproxy.system.throttle import log_throttled

_IN_FLIGHT = 64  # Few enough that neither end's socket buffer can fill.
_PATIENCE_S = 1.0  # An answer usually takes under a millisecond.


class RowClient:
    """A worker's end of its channel to the row allocator, which answers requests in order."""

    def __init__(self, table: SenderTable, channel: socket.socket) -> None:
        self.table = table
        self._channel = channel
        self._room = asyncio.Semaphore(_IN_FLIGHT)
        self._waiting: deque[asyncio.Future[int]] = deque()
        self._is_supervisor_silent = False
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(channel, self._on_answer)

    async def find(self, site: int, sender: SenderProfile) -> int:
        """Returns the index of the sender's row, and has one allocated if there is none.

        While the supervisor does not answer, a new sender gets the site's catch-all row.
        """
        index = self.table.find(site, sender)
        if index is not None:
            self.table.activity[index].requested_s = time.monotonic_ns() // SECOND
            return index
        if self._is_supervisor_silent:
            return site
        return await self._loop.create_task(self._allocate(site, sender))  # For its timeout.

    async def _allocate(self, site: int, sender: SenderProfile) -> int:
        try:
            async with asyncio.timeout(_PATIENCE_S):
                return await self._ask(site, sender)
        except TimeoutError:
            # The next answer ends the silence, so one must still be due.
            self._is_supervisor_silent = bool(self._waiting)
            log_throttled("the supervisor does not answer, so new senders share one row")
            return site

    async def _ask(self, site: int, sender: SenderProfile) -> int:
        await self._room.acquire()
        future: asyncio.Future[int] = self._loop.create_future()
        self._waiting.append(future)
        self._channel.send(row_request(site, sender))
        return await future

    def _on_answer(self) -> None:
        try:
            data = self._channel.recv(ROW_REPLY.size)
        except ConnectionResetError:  # The other end closed with a request unread.
            data = b""
        if not data:
            # The supervisor has died, and this worker is about to be ended too.
            self._loop.remove_reader(self._channel)
            return
        self._is_supervisor_silent = False
        self._room.release()
        if not (future := self._waiting.popleft()).done():
            future.set_result(ROW_REPLY.unpack(data)[0])
