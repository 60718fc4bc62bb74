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
    """The front end that a CHM runs itself, for mboxes that have no TLS key."""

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
    """Fills in the gate's `secret_file`, and for multi-context TLS its `proxy_protocol`.

    The secret is derived from the tunnel's key, so that the mboxes can check the gate's tokens.
    """
    if not isinstance(settings, dict):
        return settings
    # A bad key_file is reported separately, so a placeholder will do here.
    key = info.data.get("key_file") or Secret(None, bytes(32))
    defaults: dict[str, Any] = {"secret_file": Secret(key.path, TunnelKeys(key.value).gate)}
    sites = settings.get("sites")
    if any(
        isinstance(s, dict) and "contexts" in s
        for s in (sites if isinstance(sites, list) else [sites])
    ):
        defaults["proxy_protocol"] = list(map(str, info.data.get("mboxes", ())))
    return defaults | settings


class Filtering(Section):
    """Rotation of the tunnel's ports, and the upstream filters to announce them to."""

    points: Some[FilterPoint]
    """The CHM announces the ports to `mpproxy filter` at these addresses. Add a port to an address
    unless it is 7910."""
    rotate: Duration = default("1h")
    """The tunnel moves to a new pair of ports this often."""
    overlap: Duration = default("10s")
    """After a move, the old pair of ports stays open this long. It closes sooner if an attacker has
    learned it."""
    state_file: StatePath = default("chm-state.json")
    """The CHM saves the current pair of ports in this file."""


class ChmConfig(File):
    """The settings of a CHM."""

    key_file: KeyFile
    """This file holds the tunnel's key, as 64 hex digits. It must match each mbox's
    `tunnel.key_file`."""
    mboxes: Some[IpAddress]
    """The CHM accepts tunnel packets from these addresses of the mboxes."""
    protect: Some[Annotated[ServicePort, AfterValidator(_not_ssh)]]
    """These ports, like `tcp/80`, become reachable only through an mbox or over loopback."""
    origins: Many[IpAddress] = Field(default_factory=list)
    """The CHM also delivers packets to these origin addresses, besides its own. This machine must
    have each address, or route to it."""
    max_age: Duration = default("10s")
    """The CHM refuses a capability whose timestamp is further than this from its own clock, in
    either direction. It must cover the clock skew between the mbox and the CHM."""
    engine: Engine = "auto"
    """This engine handles the packets. `auto` chooses `ebpf` if the kernel supports it, and
    otherwise `nfqueue`."""
    xdp: bool = True
    """If true, the eBPF engine also drops packets in the network driver, with XDP. Some devices
    pause briefly when XDP is turned on."""
    gate: Annotated[GateConfig | None, BeforeValidator(_with_defaults)] = None
    """This section runs the front end on the CHM's machine, for mboxes that have no TLS key. It
    takes the settings of `mbox.yaml` except `tunnel`, `admin` and `fleet`, and needs no
    `secret_file`."""
    filter: Filtering | None = None
    """This section makes the CHM rotate the tunnel's UDP ports, and announce them to the mboxes and
    the upstream filters. Without it, the ports are fixed."""

    admin: Admin | None = None
    """This section turns on the admin listener, which serves metrics, the API and the dashboard for
    the CHM and its gate."""
    blocks_file: StatePath = default("blocks.json")
    """Blocks that are made at the gate through the API are saved in this file."""

    @property
    def front(self) -> MboxConfig | None:
        """The front end's settings, or None if this CHM has no gate."""
        return self.gate

    @property
    def admin_secret(self) -> bytes:
        """The secret from which the default admin token is derived."""
        return self.key_file.value

    def conflicts(self) -> Findings:
        if self.gate:
            yield from under(("gate",), self.gate.conflicts())

    def warnings(self) -> Findings:
        yield from super().warnings()
        yield from self.admin.warnings() if self.admin else ()
        if not self.gate:
            return
        yield from under(("gate",), self.gate.warnings())
        for port in dict.fromkeys(endpoint.port for endpoint in self.gate.endpoints):
            if Service("tcp", port) not in self.protect:
                yield ("gate",), f"no mbox can reach its port {port}; add tcp/{port} to protect"
