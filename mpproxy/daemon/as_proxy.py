"""An AS's proxy as a daemon."""

from contextlib import ExitStack
from functools import partial

import structlog

from mpproxy.as_proxy.service import Service
from mpproxy.config.schema.as_proxy import AsProxyConfig
from mpproxy.daemon.listeners import Ports
from mpproxy.daemon.supervisor import STOP_S, Child, Supervisor
from mpproxy.system.privileges import paths_in, shed


def run_as_proxy(config: AsProxyConfig) -> bool:
    """Runs until a signal to stop. False if it could not start."""
    with ExitStack() as stack:
        ports = Ports(stack, config.endpoints)
        listeners = {endpoint: ports.listen(endpoint) for endpoint in config.endpoints}

        def disinherit() -> None:
            ports.close(list(listeners.values()))
            shed(paths_in(config))

        child = Child("as-proxy", Service(config, listeners).run, disinherit)
        about = {"listen": list(map(str, listeners)), "key": config.identity.public.hex()}
        announce = partial(structlog.get_logger().info, "as-proxy ready", **about)
        return Supervisor([[child]], lambda _: b"", STOP_S).run(announce, stopping=ports.close)
