"""Runs a source AS's proxy as a daemon, under a supervisor."""

from contextlib import ExitStack
from functools import partial

import structlog

from mpproxy.as_proxy.service import AsProxyService
from mpproxy.config.base import paths_in
from mpproxy.config.schema.as_proxy import AsProxyConfig
from mpproxy.daemon.listeners import Listeners
from mpproxy.daemon.supervisor import STOP_S, Child, Supervisor
from mpproxy.system.privileges import drop_capabilities


def run_as_proxy(config: AsProxyConfig) -> bool:
    """Runs until SIGTERM or SIGINT. Returns False if the proxy could not start."""
    with ExitStack() as stack:
        ports = Listeners(stack, config.endpoints)
        listeners = {endpoint: ports.listen(endpoint) for endpoint in config.endpoints}

        def after_fork() -> None:
            ports.close(list(listeners.values()))
            drop_capabilities(paths_in(config))

        child = Child("as-proxy", AsProxyService(config, listeners).run, after_fork)
        about = {"listen": list(map(str, listeners)), "key": config.identity.public.hex()}
        announce = partial(structlog.get_logger().info, "as-proxy ready", **about)
        return Supervisor([[child]], lambda _: b"", STOP_S).run(announce, stopping=ports.close)
