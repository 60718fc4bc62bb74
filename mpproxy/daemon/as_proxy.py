"""Runs a source AS's proxy as a daemon, under a supervisor."""

from contextlib import ExitStack
from functools import partial

import structlog

from mpproxy.as_proxy.service import AsProxyService
from mpproxy.config.base import paths_in
from mpproxy.config.schema.as_proxy import AsProxyConfig
from mpproxy.core.base.memory import UNPROTECTED, Process
from mpproxy.daemon.child import Child
from mpproxy.daemon.listeners import Listeners
from mpproxy.daemon.supervisor import STOP_S, Supervisor
from mpproxy.state.process_status import ProcessStatus
from mpproxy.system.privileges import drop_capabilities


def run_as_proxy(config: AsProxyConfig) -> bool:
    """Runs until SIGTERM or SIGINT. Returns False if the proxy could not start."""
    with ExitStack() as stack:
        ports = Listeners(stack, config.endpoints)
        listeners = {endpoint: ports.listen(endpoint) for endpoint in config.endpoints}

        def after_fork() -> None:
            ports.close(list(listeners.values()))
            drop_capabilities(paths_in(config))

        status = ProcessStatus(UNPROTECTED, Process.WORKER)  # Nobody else writes or trusts it.
        child = Child("as-proxy", AsProxyService(config, listeners).run, after_fork, status)
        about = {"listen": list(map(str, listeners)), "key": config.identity.public.hex()}
        announce = partial(structlog.get_logger().info, "as-proxy ready", **about)
        return Supervisor([[child]], lambda _: b"", STOP_S).run(announce, stopping=ports.close)
