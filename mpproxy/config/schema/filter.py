"""The schema of filter.yaml."""

import shlex
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mpproxy.config.base import File, Findings, Section, default
from mpproxy.config.values import (
    AS_TEXT,
    LOWER_CASE,
    Endpoint,
    FilePath,
    HostAddress,
    IpNetwork,
    KeyFile,
    Many,
    Service,
    ServicePort,
    StatePath,
    parse_host_address,
    parse_peer,
    parsed,
)
from mpproxy.system import programs

USUAL_PORT = 7910

Format = Literal["nftables", "cisco", "junos", "bird"]


def _parse_point(text: str) -> Endpoint:
    has_port = "]:" in text or text.count(":") == 1
    return parse_peer(text) if has_port else Endpoint(str(parse_host_address(text)), USUAL_PORT)


def _words(command: Any) -> Any:
    return shlex.split(command) if isinstance(command, str) else command


FilterPoint = Annotated[Endpoint, parsed(_parse_point), AS_TEXT]


class AllowRule(Section):
    network: Many[IpNetwork] = Field(default_factory=list)
    """Whom this entry is for. With no other setting, they may send anything."""
    port: Many[ServicePort] = Field(default_factory=list)
    """The victim's ports, like `tcp/22`."""
    replies_from: Many[ServicePort] = Field(default_factory=list)
    """Others' ports that the victim calls, like `udp/53`. For TCP, SYNs stay out."""
    icmp: bool = False
    """Lets ICMP in."""

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not (self.network or self.port or self.replies_from or self.icmp):
            raise ValueError("this would allow everything; give a network or a port")
        return self

    def covers(self, service: Service) -> bool:
        return service in self.port or not (self.port or self.replies_from or self.icmp)


class FilterConfig(File):
    key_file: KeyFile
    """What `mpproxy filter key` prints at the victim. No capability can be made with it."""
    chm: HostAddress
    """The address that the tunnel goes to."""
    addresses: Many[HostAddress] = Field(default_factory=list)
    """The victim's other addresses behind the same link. They are closed too."""
    allow: Many[AllowRule] = Field(default_factory=list)
    """What else may reach those addresses. Everything else is dropped."""
    port: int = Field(default=USUAL_PORT, ge=1, le=65535)
    """The UDP port on which it hears from the CHM."""
    format: Annotated[Format, LOWER_CASE] = "nftables"
    """What the rule is written for."""
    output_file: FilePath | None = None
    """Where to write the rule when it changes. With none, it goes into this machine's nftables."""
    command: Annotated[list[Annotated[str, parsed(str)]], BeforeValidator(_words)] = Field(
        default_factory=list
    )
    """Puts `output_file` in force, like `birdc configure`. It runs in no shell."""
    state_file: StatePath = default("filter-state.json")
    """Where it keeps which pairs of ports are open."""

    def conflicts(self) -> Findings:
        if not self.output_file and (self.command or self.format != "nftables"):
            place = ("command",) if self.command else ("format",)
            yield place, "the rule has nowhere to go; add output_file"
        if self.output_file and not self.command:
            yield ("output_file",), "the ports would move before the router has them; add command"

    def warnings(self) -> Findings:
        if self.command and not programs.find(self.command[0]):
            yield ("command",), f"this machine has no {self.command[0]}"
        if not any(entry.covers(Service("tcp", 22)) for entry in self.allow):
            yield ("allow",), "SSH to the victim will be dropped; allow tcp/22, or its own port"
        for number, entry in enumerate(self.allow):
            if not entry.network:
                yield ("allow", number), "anyone can flood the link through this; add network"
