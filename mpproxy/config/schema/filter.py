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

USUAL_PORT = 7910  # The default UDP port on which a filter receives the CHM's announcements.

Format = Literal["nftables", "cisco", "junos", "bird"]


def _parse_point(text: str) -> Endpoint:
    has_port = "]:" in text or text.count(":") == 1
    return parse_peer(text) if has_port else Endpoint(str(parse_host_address(text)), USUAL_PORT)


def _words(command: Any) -> Any:
    return shlex.split(command) if isinstance(command, str) else command


FilterPoint = Annotated[Endpoint, parsed(_parse_point), AS_TEXT]


class AllowRule(Section):
    """Traffic that the filter lets through to the victim, besides the tunnel."""

    network: Many[IpNetwork] = Field(default_factory=list)
    """The entry applies to packets from these networks, or by default from anywhere. If the entry
    has no other setting, these networks may send anything."""
    port: Many[ServicePort] = Field(default_factory=list)
    """Packets may reach these ports of the victim, like `tcp/22`."""
    replies_from: Many[ServicePort] = Field(default_factory=list)
    """Packets may come from these remote ports, like `udp/53`, so that the victim gets replies to
    its own requests. A TCP SYN that would open a connection is still dropped."""
    icmp: bool = False
    """If true, ICMP may reach the victim."""

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not (self.network or self.port or self.replies_from or self.icmp):
            raise ValueError("this would allow everything; give a network or a port")
        return self

    def covers(self, service: Service) -> bool:
        """Whether this entry lets its networks reach that port of the victim."""
        return service in self.port or not (self.port or self.replies_from or self.icmp)


class FilterConfig(File):
    """The settings of `mpproxy filter`, which keeps a rule on an upstream router up to date."""

    key_file: KeyFile
    """This file holds the key that `mpproxy filter key` prints at the victim. The key cannot be
    used to forge capabilities."""
    chm: HostAddress
    """The tunnel goes to the CHM at this address."""
    addresses: Many[HostAddress] = Field(default_factory=list)
    """The filter also protects these other addresses of the victim, which are behind the same
    link."""
    allow: Many[AllowRule] = Field(default_factory=list)
    """Besides the tunnel, only traffic that matches one of these entries may reach the victim's
    addresses. Everything else is dropped."""
    port: int = Field(default=USUAL_PORT, ge=1, le=65535)
    """The filter receives the CHM's announcements on this UDP port."""
    format: Annotated[Format, LOWER_CASE] = "nftables"
    """The rule is written in this firewall's or router's syntax."""
    output_file: FilePath | None = None
    """The rule is written to this file whenever it changes. Without a file, the rule is loaded into
    this machine's nftables."""
    command: Annotated[list[Annotated[str, parsed(str)]], BeforeValidator(_words)] = Field(
        default_factory=list
    )
    """This command puts `output_file` into force, like `birdc configure`. It is run without a
    shell."""
    state_file: StatePath = default("filter-state.json")
    """The filter saves the open pairs of ports in this file."""

    def conflicts(self) -> Findings:
        if not self.output_file and (self.command or self.format != "nftables"):
            place = ("command",) if self.command else ("format",)
            yield place, "the rule has nowhere to go; add output_file"
        if self.output_file and not self.command:
            yield ("output_file",), "the ports would move before the router has them; add command"

    def warnings(self) -> Findings:
        yield from super().warnings()
        if self.command and not programs.find(self.command[0]):
            yield ("command",), f"this machine has no {self.command[0]}"
        if not any(entry.covers(Service("tcp", 22)) for entry in self.allow):
            yield ("allow",), "SSH to the victim will be dropped; allow tcp/22, or its own port"
        for number, entry in enumerate(self.allow):
            if not entry.network:
                yield ("allow", number), "anyone can flood the link through this; add network"
