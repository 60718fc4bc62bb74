"""Builds the upstream filter's ACL, in a form that does not depend on the router's syntax."""

from collections.abc import Iterator
from ipaddress import ip_network
from typing import NamedTuple

from mpproxy.config.schema.filter import AllowRule, FilterConfig
from mpproxy.core.base.addresses import Network
from mpproxy.core.base.keys import FilterKeys
from mpproxy.core.tunnel.port_announcements import Pairs


class AclEntry(NamedTuple):
    """One line of the ACL. A field that is left at its default matches every packet.

    The first entry that matches decides. A packet that matches none is not addressed to the victim,
    and passes.
    """

    permits: bool
    destination: Network
    source: Network | None = None
    protocol: str = ""  # tcp, udp or icmp.
    source_port: int = 0
    destination_port: int = 0
    is_established: bool = False  # TCP with ACK or RST.
    is_fragment: bool = False  # Matches only IP fragments.


def entries(config: FilterConfig, pairs: Pairs) -> list[AclEntry]:
    """Returns the ACL that admits only the open port pairs and what `allow` lists."""
    keys = FilterKeys(config.key_file.value)
    result = []
    for address in dict.fromkeys((config.chm, *config.addresses)):
        victim = ip_network(address)
        allowed = list(dict.fromkeys(e for each in config.allow for e in _allowed(each, victim)))
        result += [entry for entry in allowed if not entry.protocol]
        # Deny fragments before any port is permitted. Tunnel packets are never fragmented, and the
        # CHM might not notice a flood of fragments, so it would not rotate the ports.
        result.append(AclEntry(False, victim, is_fragment=True))
        if address == config.chm:
            # The source address is not checked, since anyone can forge an mbox's address.
            result += [
                AclEntry(True, victim, None, "udp", *keys.ports(n)) for n in sorted({*pairs})
            ]
        result += [entry for entry in allowed if entry.protocol]
        result.append(AclEntry(False, victim))
    return result


def _allowed(rule: AllowRule, victim: Network) -> Iterator[AclEntry]:
    """Yields the permit entries for one `allow` rule and one of the victim's addresses."""
    sources: list[Network | None] = [*rule.network] or [None]
    for source in sources:
        if source and source.version != victim.version:
            continue
        permit = AclEntry(True, victim, source)
        permits = [permit._replace(protocol=s.name, destination_port=s.port) for s in rule.port]
        permits += [
            permit._replace(protocol=s.name, source_port=s.port, is_established=s.name == "tcp")
            for s in rule.replies_from
        ]
        permits += [permit._replace(protocol="icmp")] * rule.icmp
        yield from permits or [permit]
