"""Test-binds each listen address, so that a port in use is reported with the other problems."""

import errno
from typing import Annotated

from pydantic import AfterValidator, ValidationInfo

from mpproxy.config.values import AS_TEXT, Endpoint, parse_endpoint, parsed
from mpproxy.system.sockets import bound_socket, try_lock


def _has_mbox(endpoint: Endpoint) -> bool:
    """Whether a running mpproxy daemon holds the lock for this address."""
    if lock := try_lock(str(endpoint)):
        lock.close()
    return lock is None


def _usable(endpoint: Endpoint, info: ValidationInfo) -> Endpoint:
    """Rejects an address that overlaps an earlier one in the file, or that cannot be bound."""
    context = info.context or {}
    for other in context.setdefault("listeners", []):
        hosts = {other.host, endpoint.host}
        same_family = (":" in other.host) == (":" in endpoint.host)
        if (
            other.port == endpoint.port
            and same_family
            and (len(hosts) == 1 or hosts & {"0.0.0.0", "::"})
        ):
            raise ValueError(f"{other} is already listed and overlaps it; remove one of the two")
    context["listeners"].append(endpoint)
    # A file may be checked on another machine, by another user, or while its mbox is running. So
    # most failures to bind are errors only when the daemon is starting.
    starting = context.get("starting", False)
    try:
        bound_socket(endpoint.host, endpoint.port, shared=False).close()
    except OSError as error:
        if error.errno == errno.EADDRINUSE and (starting or not _has_mbox(endpoint)):
            raise ValueError(
                f"{endpoint} is in use; stop what `ss -ltnp 'sport = :{endpoint.port}'` shows, "
                "or choose another port"
            ) from None
        if starting and error.errno == errno.EACCES:
            raise ValueError(
                f"port {endpoint.port} needs CAP_NET_BIND_SERVICE; grant it, or use 1024 or above"
            ) from None
        if starting:
            raise ValueError(
                f"cannot listen on {endpoint}: {error.strerror}; use an address of this machine"
            ) from None
    return endpoint


ListenAddress = Annotated[Endpoint, parsed(parse_endpoint), AfterValidator(_usable), AS_TEXT]
