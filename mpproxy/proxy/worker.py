"""An HTTP worker process."""

import asyncio
import gc
import os
import socket
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import uvloop

from mpproxy.http.server import serve
from mpproxy.proxy.credentials import Common
from mpproxy.proxy.mctls.alpn_dispatcher import AlpnDispatcher
from mpproxy.proxy.pipeline import answer
from mpproxy.proxy.row_client import RowClient
from mpproxy.proxy.sites import Front
from mpproxy.runtime.config_watcher import ConfigWatcher

_OBJECTS_BETWEEN_COLLECTIONS = 10_000  # More than the requests of one turn of the loop make.


@dataclass
class Worker:
    common: Common
    number: int
    plain: list[socket.socket]
    secure: list[socket.socket]

    def run(self, channel: socket.socket, ready: Callable[[], None]) -> None:
        # With Python's usual ratios, a million objects would then pass between full collections.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, 1, 1)
        uvloop.run(self._main(channel, ready))

    async def _main(self, channel: socket.socket, ready: Callable[[], None]) -> None:
        common = self.common
        self._config_watcher = ConfigWatcher(common.shared, ready)
        self._front = front = Front(common, RowClient(common.shared.table, channel), self.number)
        asyncio.get_running_loop().add_reader(common.bells[self.number], self._on_bell)
        tls = common.certificates.context if common.certificates else None
        listeners = dict.fromkeys(self.plain) | dict.fromkeys(self.secure, tls)
        await serve(front, partial(answer, front), listeners, common.refresh, ready, AlpnDispatcher)

    def _on_bell(self) -> None:
        os.eventfd_read(self.common.bells[self.number])
        self._front.on_poke()
        for config in self._config_watcher.news():
            try:
                self.common.apply_config(config.front)
                self._front.arrange()
                gc.collect()  # The old settings' caches are large, and few objects.
            except ValueError as error:
                self._config_watcher.fail("a worker keeps its old settings", error)
