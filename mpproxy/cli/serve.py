"""Puts an mbox, a CHM or an AS's proxy together from its parts."""

import resource
import secrets
import socket
import time
from collections.abc import Callable, Container
from contextlib import ExitStack
from functools import partial
from typing import Protocol

import structlog

from mpproxy.config.as_proxy import AsProxyConfig
from mpproxy.config.chm import ChmConfig
from mpproxy.config.listeners import bound_socket, claim
from mpproxy.config.mbox import MboxConfig
from mpproxy.config.values import Endpoint
from mpproxy.core.owner import RowOwner
from mpproxy.core.shared import Shared
from mpproxy.core.units import SECOND
from mpproxy.front.common import Common
from mpproxy.front.governors import run_governors
from mpproxy.front.seats import files_allow
from mpproxy.front.serving import BACKLOG
from mpproxy.front.supervisor import Child, Supervisor
from mpproxy.front.worker import Worker
from mpproxy.packets.errors import SetupError

_STOP_S = 5.0  # On top of the time to drain.
# Finds a client that vanished in the middle of a silent stream, in about three minutes.
_KEEPALIVE = {socket.TCP_KEEPIDLE: 120, socket.TCP_KEEPINTVL: 20, socket.TCP_KEEPCNT: 3}


class _Engine(Protocol):
    def run(self) -> None: ...


_Starter = Callable[[ExitStack, socket.socket], _Engine]

_log = structlog.get_logger()


def run_mbox(config: MboxConfig) -> bool:
    """Runs until a signal to stop. False if it could not start."""
    announce = partial(_announce, config)
    if config.links():
        from mpproxy.packets.engines import Mbox  # Only an mbox with a tunnel needs pyroute2.

        mbox = Mbox(config)
        return _run_front(config, mbox.shared, mbox.engine, announce, mbox.let_go)
    if any(name == "mpproxy0" for _, name in socket.if_nameindex()):
        from mpproxy.packets.mbox import remove_leftovers

        remove_leftovers()
    return _run_front(config, _own_memory(config), None, announce)


def run_chm(config: ChmConfig) -> bool:
    """The same for a CHM. With no gate it is one process."""
    from mpproxy.packets.engines import chm_engine

    announce = partial(_log.info, "chm ready", protect=list(map(str, config.protect)))
    if not (gate := config.gate):
        _serve(lambda stack: chm_engine(stack, config, None), announce)
        return True
    shared = _own_memory(gate)
    return _run_front(
        gate,
        shared,
        lambda stack, _: chm_engine(stack, config, shared.table),
        partial(announce, gate=list(map(str, gate.endpoints))),
    )


def _own_memory(config: MboxConfig) -> Shared:
    return Shared(config.senders.max, len(config.sites), config.workers, secrets.token_bytes(16))


def _run_front(
    config: MboxConfig,
    shared: Shared,
    engine: _Starter | None,
    announce: Callable[[], None],
    let_go: Callable[[], None] = lambda: None,
) -> bool:
    _allow_most_files()
    common, owner = Common(config, shared), RowOwner(shared.table)
    with ExitStack() as stack:
        health_ports = config.multipath.listen if config.multipath else []
        ports = _Ports(stack, config.endpoints + health_ports)
        no_ports = partial(ports.close, ())

        def keep_only(listeners: Container[socket.socket] = ()) -> None:
            ports.close(listeners)
            let_go()

        first = []
        if engine:
            first.append(Child("engine", partial(_run_engine, engine), no_ports))
        if any("requests" in site.police for site in config.sites):
            first.append(Child("governor", partial(run_governors, config, shared), keep_only))
        if config.source_as and common.directory and common.registry_desk:
            from mpproxy.peers.registrar import Registrar

            registrar = Registrar(config.source_as, common.directory, common.registry_desk)
            first.append(Child("registrar", registrar.run, keep_only))
        workers = []
        if config.multipath:
            from mpproxy.peers.health import Health

            own = [ports.listen(endpoint) for endpoint in health_ports]
            health = Health(config.multipath, config.secrets, common.roll, own)
            workers.append(Child("health", health.run, partial(keep_only, own)))
        for number in range(config.workers if config.endpoints else 0):
            plain = [ports.listen(endpoint) for endpoint in config.listen]
            secure = [ports.listen(e) for e in (config.tls.listen if config.tls else ())]
            worker = Worker(common, number, plain, secure)
            workers.append(
                Child(f"worker {number}", worker.run, partial(keep_only, plain + secure))
            )
        supervisor = Supervisor(
            [first, workers],
            lambda question: owner.answer(question, time.monotonic_ns()),
            config.limits.drain_timeout / SECOND + _STOP_S,
        )
        # The ports are free while we drain, so that the next mbox can start at once.
        return supervisor.run(announce, stopping=no_ports)


def run_as_proxy(config: AsProxyConfig) -> bool:
    """The same for an AS's proxy."""
    from mpproxy.as_proxy.service import Service

    _allow_most_files()
    with ExitStack() as stack:
        ports = _Ports(stack, config.endpoints)
        listeners = {endpoint: ports.listen(endpoint) for endpoint in config.endpoints}
        only_these = partial(ports.close, list(listeners.values()))
        child = Child("as-proxy", Service(config, listeners).run, only_these)
        about = {"listen": list(map(str, listeners)), "key": config.identity.public.hex()}
        return Supervisor([[child]], lambda _: b"", _STOP_S).run(
            partial(_log.info, "as-proxy ready", **about), stopping=partial(ports.close, ())
        )


def _allow_most_files() -> None:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))


class _Ports:
    """The first process keeps every listener, so clients wait while a worker is replaced."""

    def __init__(self, stack: ExitStack, endpoints: list[Endpoint]) -> None:
        self._sockets: list[socket.socket] = []
        stack.callback(self.close, ())
        for endpoint in endpoints:
            if not (lock := claim(str(endpoint))):
                raise SetupError(f"another mbox listens on {endpoint}; stop it first")
            self._sockets.append(lock)

    def listen(self, endpoint: Endpoint) -> socket.socket:
        self._sockets.append(listener := bound_socket(endpoint, shared=True))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE.items():
            listener.setsockopt(socket.IPPROTO_TCP, option, value)
        listener.listen(BACKLOG)
        return listener

    def close(self, but: Container[socket.socket]) -> None:
        for sock in self._sockets:
            if sock not in but:
                sock.close()


def _announce(config: MboxConfig) -> None:
    _log.info(
        "mbox ready",
        listen=list(map(str, config.endpoints)),
        sites=[site.host for site in config.sites],
        workers=config.workers if config.endpoints else 0,
        max_connections=min(config.limits.connections, config.workers * files_allow()),
    )


def _run_engine(start: _Starter, channel: socket.socket, ready: Callable[[], None]) -> int:
    try:
        _serve(lambda stack: start(stack, channel), ready)
    except SetupError as error:
        _log.error("the packet engine cannot run", cause=str(error))
        return 1
    return 0


def _serve(start: Callable[[ExitStack], _Engine], ready: Callable[[], None]) -> None:
    with ExitStack() as stack:
        engine = start(stack)
        ready()
        try:
            engine.run()
        except Exception:
            stack.pop_all()  # As after any crash, the kernel carries on and ports stay closed.
            raise
