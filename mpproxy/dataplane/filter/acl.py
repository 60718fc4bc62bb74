"""The upstream filter's rule, as a list that any router's syntax can be written from."""

from collections.abc import Iterator
from ipaddress import ip_network
from typing import NamedTuple

from mpproxy.config.schema.filter import AllowRule, FilterConfig
from mpproxy.core.base.addresses import Network
from mpproxy.core.base.keys import FilterKeys
from mpproxy.core.tunnel.port_announcements import Pairs


class AclEntry(NamedTuple):
    """The first that matches decides. A packet that matches none is not the victim's."""

    permits: bool
    destination: Network
    source: Network | None = None
    protocol: str = ""  # tcp, udp or icmp.
    source_port: int = 0
    destination_port: int = 0
    is_established: bool = False  # TCP with ACK or RST.
    is_fragment: bool = False  # No tunnel packet is one, and a CHM might never see it.


def entries(config: FilterConfig, pairs: Pairs) -> list[AclEntry]:
    keys, result = FilterKeys(config.key_file.value), []
    for address in dict.fromkeys((config.chm, *config.addresses)):
        victim = ip_network(address)
        allowed = list(dict.fromkeys(e for each in config.allow for e in _allowed(each, victim)))
        result += [entry for entry in allowed if not entry.protocol]
        result.append(AclEntry(False, victim, is_fragment=True))
        if address == config.chm:
            # Whatever the source: anyone can forge an mbox's.
            result += [
                AclEntry(True, victim, None, "udp", *keys.ports(n)) for n in sorted({*pairs})
            ]
        result += [entry for entry in allowed if entry.protocol]
        result.append(AclEntry(False, victim))
    return result


def _allowed(allowance: AllowRule, victim: Network) -> Iterator[AclEntry]:
    sources: list[Network | None] = [*allowance.network] or [None]
    for source in sources:
        if source and source.version != victim.version:
            continue
        permit = AclEntry(True, victim, source)
        kinds = [permit._replace(protocol=s.name, destination_port=s.port) for s in allowance.port]
        kinds += [
            permit._replace(protocol=s.name, source_port=s.port, is_established=s.name == "tcp")
            for s in allowance.replies_from
        ]
        kinds += [permit._replace(protocol="icmp")] * allowance.icmp
        yield from kinds or [permit]
