"""The schema of the ports that a site has forwarded packet by packet."""

from typing import Annotated

from pydantic import AfterValidator, Field

from mpproxy.config.base import Section, default
from mpproxy.config.values import Fraction, HostAddress, IpNetwork, Many, ServicePort, Some
from mpproxy.core.base.addresses import Address


def _one_of_each_version(addresses: list[Address]) -> list[Address]:
    if len({address.version for address in addresses}) < len(addresses):
        raise ValueError("too many; give one IPv4 and one IPv6 address at most")
    return addresses


def _leaves_most(floor: float) -> float:
    if not 0.001 <= floor <= 0.5:
        raise ValueError('out of range; write from "0.1%" to "50%"')
    return floor


class Passthrough(Section):
    ports: Some[ServicePort]
    """Like `tcp/443` or `udp/53`. The CHM must list them under `protect`."""
    addresses: Annotated[Some[HostAddress], AfterValidator(_one_of_each_version)]
    """The mbox's own, that clients send to: one for each IP version. Behind a NAT, the inner."""
    origins: Annotated[Many[HostAddress], AfterValidator(_one_of_each_version)] = Field(
        default_factory=list
    )
    """Where their packets go: one for each IP version. By default, the origin's or the CHM's."""
    networks: Many[IpNetwork] = Field(default_factory=list)
    """Addresses and networks that need no proof. Each entry is one sender."""
    floor: Annotated[Fraction, AfterValidator(_leaves_most)] = default("5%")
    """The part of the site's capacity that sources with no proof get between them, at least."""
