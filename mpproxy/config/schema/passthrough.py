"""The schema of pass-through: the ports of a site that the mbox forwards packet by packet."""

from typing import Annotated

from pydantic import AfterValidator, Field

from mpproxy.config.base import Section, default
from mpproxy.config.network_lists import Networks
from mpproxy.config.values import Fraction, HostAddress, Many, ServicePort, Some
from mpproxy.core.base.addresses import Address


def _one_of_each_version(addresses: list[Address]) -> list[Address]:
    if len({address.version for address in addresses}) < len(addresses):
        raise ValueError("too many; give one IPv4 and one IPv6 address at most")
    return addresses


def _floor_in_range(floor: float) -> float:
    if not 0.001 <= floor <= 0.5:
        raise ValueError('out of range; write from "0.1%" to "50%"')
    return floor


class Passthrough(Section):
    """One site's pass-through ports."""

    ports: Some[ServicePort]
    """The mbox forwards these ports, like `tcp/443` or `udp/53`. The CHM must list them under
    `protect`."""
    addresses: Annotated[Some[HostAddress], AfterValidator(_one_of_each_version)]
    """Clients send their packets to these addresses of the mbox, at most one for each IP version.
    Behind a NAT, give the inner address."""
    origins: Annotated[Many[HostAddress], AfterValidator(_one_of_each_version)] = Field(
        default_factory=list
    )
    """The packets are forwarded to these addresses, at most one for each IP version. By default
    they go to the address of the site's `origin`, or else to the CHM's."""
    networks: Networks = default([])
    """These addresses and networks count as verified sources without a challenge. Each entry is one
    sender."""
    floor: Annotated[Fraction, AfterValidator(_floor_in_range)] = default("5%")
    """Unverified sources get at least this fraction of the site's capacity between them."""
