"""Puts an mbox together from its parts."""

import secrets
import socket
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import structlog

from mpproxy.config.listeners import bound_socket, claim
from mpproxy.config.mbox import MboxConfig
from mpproxy.core.owner import RowOwner
from mpproxy.core.ports import PortMap
from mpproxy.core.table import SenderTable
from mpproxy.front.rows import answer
from mpproxy.front.supervisor import Child, Supervisor
from mpproxy.front.worker import run_worker
from mpproxy.packets.errors import SetupError

_BACKLOG = 4096
_STOP_S = 5.0

_log = structlog.get_logger()


def run_mbox(config: MboxConfig) -> bool:
    """Runs until SIGTERM or SIGINT. False if it could not start."""
    table = SenderTable(config.senders.max, len(config.sites), secrets.token_bytes(16))
    ports = PortMap(table)
    engines = (
        [Child("engine", partial(_run_engine, config, table, ports))] if config.links() else []
    )
    with ExitStack() as stack:
        for endpoint in config.listen:
            if not (lock := claim(str(endpoint))):
                raise SetupError(f"another mbox listens on {endpoint}; stop it first")
            stack.enter_context(lock)
        # The sockets are ours, so clients wait in their queues while a worker is replaced.
        workers = [
            Child(
                f"worker {number}",
                partial(run_worker, config, table, ports, _listen(stack, config)),
            )
            for number in range(config.workers)
        ]

        def ready() -> None:
            sites = [site.host for site in config.sites]
            _log.info(
                "mbox ready",
                listen=list(map(str, config.listen)),
                sites=sites,
                workers=len(workers),
            )

        return Supervisor([engines, workers], partial(answer, RowOwner(table)), _STOP_S).run(ready)


def _listen(stack: ExitStack, config: MboxConfig) -> list[socket.socket]:
    listeners = [
        stack.enter_context(bound_socket(endpoint, shared=True)) for endpoint in config.listen
    ]
    for listener in listeners:
        listener.listen(_BACKLOG)
    return listeners


def _run_engine(
    config: MboxConfig,
    table: SenderTable,
    ports: PortMap,
    channel: socket.socket,
    ready: Callable[[], None],
) -> int:
    from mpproxy.packets.mbox import run_engine  # Only this process needs pyroute2.

    try:
        run_engine(config, table, ports, ready)
    except SetupError as error:
        _log.error("the packet engine cannot run", cause=str(error))
        return 1
    return 0
