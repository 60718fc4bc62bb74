"""Whether an address can be listened on, so that a port in use is reported with the rest."""

import errno
from typing import Annotated

from pydantic import AfterValidator, ValidationInfo

from mpproxy.config.values import AS_TEXT, Endpoint, parse_endpoint, parsed
from mpproxy.system.sockets import bound_socket, try_lock


def _has_mbox(endpoint: Endpoint) -> bool:
    if lock := try_lock(str(endpoint)):
        lock.close()
    return lock is None


def _usable(endpoint: Endpoint, info: ValidationInfo) -> Endpoint:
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
    # A file may be checked on another machine, by another user, or while its mbox is running.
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
