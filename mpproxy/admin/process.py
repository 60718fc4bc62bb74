"""The process that answers operators, keeps the blocks, and talks to the fleet."""

import asyncio
import socket
import ssl
from collections.abc import Callable, Coroutine
from typing import Any

import structlog
import uvloop

from mpproxy.admin.api import Api
from mpproxy.admin.blocklist_store import BlockBook
from mpproxy.admin.history import History
from mpproxy.admin.listener import listen
from mpproxy.admin.revocations import share_revocations
from mpproxy.admin.view import View
from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.senders.blocklist import Blocks
from mpproxy.fleet.replication import Shelf
from mpproxy.net.certificate_store import Identities
from mpproxy.proxy.credentials import Common
from mpproxy.runtime.config_watcher import Following
from mpproxy.state.shared import Shared

_TURN_S, _TURNS_A_SAMPLE = 0.1, 10

_log = structlog.get_logger()


class Steward:
    def __init__(
        self,
        config: MboxConfig | ChmConfig,
        shared: Shared,
        common: Common | None,
        listeners: list[socket.socket],
    ) -> None:
        self._config, self._shared, self._common, self._listeners = (
            config,
            shared,
            common,
            listeners,
        )
        self._token = ""
        self._identities = Identities() if config.admin and config.admin.certificate else None

    def run(self, ready: Callable[[], None]) -> int:
        """Until it is killed. What it must keep is on disk already."""
        try:
            self._take_up(self._config)
            book = BlockBook(self._config.blocks_file, self._enforce, _aliases(self._config))
        except ValueError as error:
            _log.error("the admin process cannot start", cause=str(error))
            return 1
        uvloop.run(self._main(View(self._config, self._shared, self._common, book), ready))
        return 0

    def _enforce(self, blocks: Blocks) -> None:
        self._shared.blocks.publish(blocks)
        if self._common:
            self._common.poke_all()

    def _take_up(self, config: MboxConfig | ChmConfig) -> None:
        if admin := config.admin:
            self._token = admin.token(config.admin_secret)
            if self._identities and admin.certificate:
                self._identities.show([admin.certificate])

    async def _main(self, view: View, ready: Callable[[], None]) -> None:
        history = History(view)
        jobs = [view.book.run(), self._follow(view, history, ready), *self._fleet_jobs(view)]
        if self._listeners:
            tls: ssl.SSLContext | None = self._identities.context if self._identities else None
            jobs.append(
                listen(Api(view, history, lambda: self._token).application(), self._listeners, tls)
            )
        ready()
        await asyncio.gather(*jobs)

    def _fleet_jobs(self, view: View) -> list[Coroutine[Any, Any, None]]:
        if not (isinstance(config := view.config, MboxConfig) and config.fleet and self._common):
            return []
        from mpproxy.fleet.member import Member
        from mpproxy.fleet.registrations import Registrations

        shelves: list[Shelf] = [view.book]
        jobs = []
        if config.source_as and self._common.registry_desk:
            shelves.append(
                registrations := Registrations(config.source_as, self._common.registry_desk)
            )
            jobs.append(registrations.run())
        member = view.member = Member(config, self._shared, shelves)
        return [
            *jobs,
            member.run(),
            share_revocations(view.book, member.name, lambda: view.config.front),
        ]

    async def _follow(self, view: View, history: History, ready: Callable[[], None]) -> None:
        following = Following(self._shared, ready)
        while True:
            history.sample()
            if self._identities:
                self._identities.refresh()
            for _ in range(_TURNS_A_SAMPLE):
                await asyncio.sleep(_TURN_S)
                for view.config in following.news():
                    view.book.rename(_aliases(view.config))
                    try:
                        self._take_up(view.config)
                    except ValueError as error:
                        following.fail("the admin listener keeps its old settings", error)


def _aliases(config: MboxConfig | ChmConfig) -> dict[str, str]:
    sites = config.front.sites if config.front else ()
    return {alias: site.host for site in sites for alias in site.aliases}
