"""The schema of chm.yaml."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from mpproxy.config.base import Engine, File, Findings, Section, default, under
from mpproxy.config.schema.admin import Admin
from mpproxy.config.schema.filter import FilterPoint
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.config.values import (
    Duration,
    IpAddress,
    KeyFile,
    Many,
    Secret,
    Service,
    ServicePort,
    Some,
    StatePath,
)
from mpproxy.core.base.keys import TunnelKeys


def _not_ssh(service: Service) -> Service:
    if service == Service("tcp", 22):
        raise ValueError("protecting tcp/22 would lock you out of SSH; list only the site's ports")
    return service


class GateConfig(MboxConfig):
    def enrols(self, site: Site) -> bool:
        return True

    def conflicts(self) -> Findings:
        if tunnelled := [number for number, site in enumerate(self.sites) if site.tunnel]:
            for number in tunnelled:
                yield ("sites", number, "tunnel"), "the gate is at the tunnel's end; remove this"
        elif self.admin or self.fleet:
            yield (), "a gate has no fleet, and its admin is the CHM's; put that at the top level"
        else:
            yield from super().conflicts()


def _with_defaults(settings: Any, info: ValidationInfo) -> Any:
    """The secret is from the tunnel's key, so that the mboxes can check the gate's tokens."""
    if not isinstance(settings, dict):
        return settings
    key = info.data.get("key_file") or Secret(None, bytes(32))  # Its fault is reported by itself.
    defaults: dict[str, Any] = {"secret_file": Secret(key.path, TunnelKeys(key.value).gate)}
    sites = settings.get("sites")
    if any(
        isinstance(s, dict) and "contexts" in s
        for s in (sites if isinstance(sites, list) else [sites])
    ):
        defaults["proxy_protocol"] = list(map(str, info.data.get("mboxes", ())))
    return defaults | settings


class Filtering(Section):
    points: Some[FilterPoint]
    """Where `mpproxy filter` runs: an address, with a port unless that is 7910."""
    rotate: Duration = default("1h")
    """How long a pair of ports is used."""
    overlap: Duration = default("10s")
    """How long the last pair stays open, unless it was stolen."""
    state_file: StatePath = default("chm-state.json")
    """Where the CHM keeps which pair is in use."""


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
    """What handles the packets. `auto` is `ebpf` where the kernel has it."""
    xdp: bool = True
    """Whether eBPF also drops in the device's driver. Some devices pause as that is turned on."""
    gate: Annotated[GateConfig | None, BeforeValidator(_with_defaults)] = None
    """Runs the front end here, for mboxes that have no TLS key. It takes the settings of
    mbox.yaml, but for `tunnel`, and needs no `secret_file`."""
    filter: Filtering | None = None
    """Rotates the tunnel's ports, and tells the mboxes and these filters. Else they are fixed."""

    admin: Admin | None = None
    """Metrics, the API and the dashboard, for the gate too."""
    blocks_file: StatePath = default("blocks.json")
    """Where the gate's blocks are kept that come from the API."""

    @property
    def front(self) -> MboxConfig | None:
        return self.gate

    @property
    def admin_secret(self) -> bytes:
        return self.key_file.value

    def conflicts(self) -> Findings:
        if self.gate:
            yield from under(("gate",), self.gate.conflicts())

    def warnings(self) -> Findings:
        yield from self.admin.warnings() if self.admin else ()
        if not self.gate:
            return
        yield from under(("gate",), self.gate.warnings())
        for port in dict.fromkeys(endpoint.port for endpoint in self.gate.endpoints):
            if Service("tcp", port) not in self.protect:
                yield ("gate",), f"no mbox can reach its port {port}; add tcp/{port} to protect"
