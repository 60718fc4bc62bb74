"""The process that answers operators, keeps the blocks, and talks to the fleet."""

import asyncio
import socket
import ssl
from collections.abc import Callable, Coroutine
from typing import Any

import structlog
import uvloop

from mpproxy.admin.api import Api
from mpproxy.admin.blocklist_store import BlocklistStore
from mpproxy.admin.history import History
from mpproxy.admin.listener import listen
from mpproxy.admin.revocations import share_revocations
from mpproxy.admin.view import View
from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.senders.blocklist import Blocklist
from mpproxy.fleet.replication import ReplicatedMap
from mpproxy.net.certificate_store import CertificateStore
from mpproxy.proxy.credentials import Common
from mpproxy.runtime.config_watcher import ConfigWatcher
from mpproxy.state.shared import Shared

_TURN_S, _TURNS_A_SAMPLE = 0.1, 10

_log = structlog.get_logger()


class AdminProcess:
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
        self._certificates = (
            CertificateStore() if config.admin and config.admin.certificate else None
        )

    def run(self, ready: Callable[[], None]) -> int:
        """Until it is killed. What it must keep is on disk already."""
        try:
            self._apply_config(self._config)
            blocklist = BlocklistStore(
                self._config.blocks_file, self._enforce, _aliases(self._config)
            )
        except ValueError as error:
            _log.error("the admin process cannot start", cause=str(error))
            return 1
        uvloop.run(self._main(View(self._config, self._shared, self._common, blocklist), ready))
        return 0

    def _enforce(self, blocks: Blocklist) -> None:
        self._shared.blocks.publish(blocks)
        if self._common:
            self._common.wake_all()

    def _apply_config(self, config: MboxConfig | ChmConfig) -> None:
        if admin := config.admin:
            self._token = admin.token(config.admin_secret)
            if self._certificates and admin.certificate:
                self._certificates.show([admin.certificate])

    async def _main(self, view: View, ready: Callable[[], None]) -> None:
        history = History(view)
        jobs = [view.blocklist.run(), self._follow(view, history, ready), *self._fleet_jobs(view)]
        if self._listeners:
            tls: ssl.SSLContext | None = self._certificates.context if self._certificates else None
            jobs.append(
                listen(Api(view, history, lambda: self._token).application(), self._listeners, tls)
            )
        ready()
        await asyncio.gather(*jobs)

    def _fleet_jobs(self, view: View) -> list[Coroutine[Any, Any, None]]:
        if not (isinstance(config := view.config, MboxConfig) and config.fleet and self._common):
            return []
        from mpproxy.fleet.member import FleetMember
        from mpproxy.fleet.registrations import Registrations

        replicas: list[ReplicatedMap] = [view.blocklist]
        jobs = []
        if config.source_as and self._common.registration_endpoint:
            replicas.append(
                registrations := Registrations(config.source_as, self._common.registration_endpoint)
            )
            jobs.append(registrations.run())
        member = view.member = FleetMember(config, self._shared, replicas)
        return [
            *jobs,
            member.run(),
            share_revocations(view.blocklist, member.name, lambda: view.config.front),
        ]

    async def _follow(self, view: View, history: History, ready: Callable[[], None]) -> None:
        config_watcher = ConfigWatcher(self._shared, ready)
        while True:
            history.sample()
            if self._certificates:
                self._certificates.refresh()
            for _ in range(_TURNS_A_SAMPLE):
                await asyncio.sleep(_TURN_S)
                for view.config in config_watcher.news():
                    view.blocklist.rename(_aliases(view.config))
                    try:
                        self._apply_config(view.config)
                    except ValueError as error:
                        config_watcher.fail("the admin listener keeps its old settings", error)


def _aliases(config: MboxConfig | ChmConfig) -> dict[str, str]:
    sites = config.front.sites if config.front else ()
    return {alias: site.host for site in sites for alias in site.aliases}
