"""The schema of chm.yaml."""

from typing import Annotated

from pydantic import AfterValidator, Field

from mpproxy.config.common import Engine, File, default
from mpproxy.config.values import Duration, IpAddress, KeyFile, Many, Service, ServicePort, Some


def _not_ssh(service: Service) -> Service:
    if service == Service("tcp", 22):
        raise ValueError("protecting tcp/22 would lock you out of SSH; list only the site's ports")
    return service


class ChmConfig(File):
    key_file: KeyFile
    """A file of 64 hex digits, the same as the mboxes' `tunnel.key_file`."""
    mboxes: Some[IpAddress]
    """The addresses that the mboxes' tunnel packets come from."""
    protect: Some[Annotated[ServicePort, AfterValidator(_not_ssh)]]
    """Ports, like `tcp/80`, that become reachable only through an mbox or over loopback."""
    origins: Many[IpAddress] = Field(default_factory=list)
    """Origins at another address than the CHM's, which this machine has or routes to."""
    max_age: Duration = default("10s")
    """How old or early a capability may be. It must cover the skew between the two clocks."""
    engine: Engine = "auto"
    """What handles the packets. `auto` is `nfqueue`."""
