"""An mbox or a CHM: which processes it has, and what each may keep."""

import os
import secrets
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import structlog

from mpproxy.config.base import paths_in
from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.base.units import SECOND
from mpproxy.core.senders.row_allocator import RowAllocator
from mpproxy.daemon.listeners import Listeners
from mpproxy.daemon.supervisor import STOP_S, Child, Supervisor
from mpproxy.net.connection_limiter import files_allow
from mpproxy.state.shared import Shared
from mpproxy.system.errors import SetupError
from mpproxy.system.privileges import drop_capabilities

if TYPE_CHECKING:  # A CHM with no gate loads none of the front end.
    from mpproxy.proxy.credentials import Common

Config = MboxConfig | ChmConfig

_log = structlog.get_logger()


class Tunnels(Protocol):
    """`packets.engines` has one for each side."""

    shared: Shared

    def engine(self, stack: ExitStack, channel: socket.socket) -> Any: ...

    def let_go(self) -> None: ...

    def prepare(self, config: Any) -> Callable[[], bool]: ...


class Daemon:
    def __init__(self, stack: ExitStack, config: Config) -> None:
        self.config, front = config, config.front
        self.tunnels = _tunnels(config)
        self.shared = self.tunnels.shared if self.tunnels else _own_memory(config)
        self.owner = RowAllocator(self.shared.table)
        self.common = _common(front, self.shared) if front else None
        health = front.multipath.listen if front and front.multipath else []
        admin = config.admin.listen if config.admin else []
        self._ports = Listeners(stack, (front.endpoints if front else []) + health + admin)
        self.engine = Child("engine", self._run_engine, self._ports.close) if self.tunnels else None
        self.health: Child | None = None
        first, last = [self.engine] if self.engine else [], []
        if self.common:
            first += self._helpers(self.common)
            last += self._listeners(self.common)
        if config.admin or (front and (front.fleet or os.access(config.blocks_file, os.F_OK))):
            first.append(self._steward([self._ports.listen(endpoint) for endpoint in admin]))
        self.supervisor = Supervisor(
            [first, last],
            lambda question: self.owner.answer(question, time.monotonic_ns()),
            STOP_S + (front.limits.drain_timeout / SECOND if front else 0),
        )

    def run(self) -> bool:
        """Until a signal to stop. False if it could not start."""
        # The ports are free while we drain, so that the next mbox can start at once.
        return self.supervisor.run(self._announce, stopping=self._ports.close)

    def close_ports(self) -> None:
        self._ports.close()

    def _keeping(
        self, listeners: Sequence[socket.socket] = (), writes: Sequence[Path] = ()
    ) -> Callable[[], None]:
        def after_fork() -> None:
            self._ports.close(listeners)
            if self.tunnels:
                self.tunnels.let_go()
            drop_capabilities(paths_in(self.config), writes)

        return after_fork

    def _helpers(self, common: "Common") -> list[Child]:
        from mpproxy.daemon.controller_process import run_controllers

        helpers = [Child("governor", partial(run_controllers, common), self._keeping())]
        if (
            (settings := common.config.source_as)
            and common.directory
            and common.registration_endpoint
        ):
            from mpproxy.peers.registrar import Registrar

            registrar = Registrar(settings, common.directory, common.registration_endpoint)
            keeping = self._keeping(writes=[settings.folder])
            helpers.append(Child("registrar", registrar.run, keeping, follows=False))
        return helpers

    def _listeners(self, common: "Common") -> list[Child]:
        from mpproxy.proxy.worker import Worker

        config, listen, children = common.config, self._ports.listen, []
        if config.multipath:
            own = [listen(endpoint) for endpoint in config.multipath.listen]
            self.health = Child(
                "health", partial(_run_health, common, own), self._keeping(own), follows=False
            )
            children.append(self.health)
        for number in range(config.workers if config.endpoints else 0):
            plain = [listen(endpoint) for endpoint in config.listen]
            secure = [listen(endpoint) for endpoint in (config.tls.listen if config.tls else ())]
            worker = Worker(common, number, plain, secure)
            children.append(Child(f"worker {number}", worker.run, self._keeping(plain + secure)))
        return children

    def _steward(self, listeners: list[socket.socket]) -> Child:
        def run(channel: socket.socket, ready: Callable[[], None]) -> int:
            from mpproxy.admin.process import AdminProcess

            return AdminProcess(self.config, self.shared, self.common, listeners).run(ready)

        return Child("admin", run, self._keeping(listeners, [self.config.blocks_file.parent]))

    def _run_engine(self, channel: socket.socket, ready: Callable[[], None]) -> int:
        assert self.tunnels
        try:
            with ExitStack() as stack:
                engine = self.tunnels.engine(stack, channel)
                ready()
                try:
                    engine.run(ready)
                except Exception:
                    stack.pop_all()  # As after any crash, the kernel carries on.
                    raise
        except SetupError as error:
            _log.error("the packet engine cannot run", cause=str(error))
            return 1
        return 0

    def _announce(self) -> None:
        if isinstance(config := self.config, ChmConfig):
            gate = {"gate": list(map(str, config.gate.endpoints))} if config.gate else {}
            _log.info("chm ready", protect=list(map(str, config.protect)), **gate)
            return
        _log.info(
            "mbox ready",
            listen=list(map(str, config.endpoints)),
            sites=[site.host for site in config.sites],
            workers=config.workers if config.endpoints else 0,
            max_connections=min(config.limits.connections, config.workers * files_allow()),
        )


def _tunnels(config: Config) -> Tunnels | None:
    if isinstance(config, ChmConfig) or config.links():
        from mpproxy.dataplane.engines import ChmDataplane, MboxDataplane

        return ChmDataplane(config) if isinstance(config, ChmConfig) else MboxDataplane(config)
    if any(name == "mpproxy0" for _, name in socket.if_nameindex()):
        from mpproxy.dataplane.mbox.engine import remove_leftovers

        remove_leftovers()
    return None


def _common(config: MboxConfig, shared: Shared) -> "Common":
    from mpproxy.proxy.credentials import Common

    return Common(config, shared)


def _own_memory(config: Config) -> Shared:
    assert isinstance(config, MboxConfig)
    return Shared(config.senders.max, config.site_room, config.workers, secrets.token_bytes(16))


def _run_health(
    common: "Common",
    listeners: list[socket.socket],
    channel: socket.socket,
    ready: Callable[[], None],
) -> None:
    from mpproxy.peers.health import Health

    assert common.config.multipath
    Health(common.config.multipath, common.config.secrets, common.liveness, listeners).run(
        channel, ready
    )
