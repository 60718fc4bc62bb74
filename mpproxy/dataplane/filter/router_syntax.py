"""Writes the filter's ACL for nftables, Cisco IOS, Junos or BIRD.

Loading the text replaces the ACL that was loaded before.
"""

import re
from collections.abc import Callable, Iterator, Sequence

from mpproxy.config.schema.filter import Format
from mpproxy.core.base.addresses import Network
from mpproxy.core.wire import icmp, ip
from mpproxy.dataplane.filter.acl import AclEntry

_LAST_SEQUENCE = 1_000_000  # The sequence number of a Cisco ACL's final line, which permits all.


def render(format: Format, entries: Sequence[AclEntry]) -> str:
    return "".join(f"{line}\n" for line in _RENDERERS[format](entries))


def name_of(entries: Sequence[AclEntry]) -> str:
    """Returns the ACL's name. It has the CHM's address, so one router can serve several victims."""
    return "mpproxy_" + re.sub(r"\W", "_", str(entries[0].destination.network_address))


def _by_version(entries: Sequence[AclEntry]) -> Iterator[tuple[int, list[AclEntry]]]:
    for version in (4, 6):
        if of_version := [entry for entry in entries if entry.destination.version == version]:
            yield version, of_version


def _nftables(entries: Sequence[AclEntry]) -> Iterator[str]:
    table = f"inet {name_of(entries)}"
    yield f"add table {table}"
    yield f"add counter {table} denied"
    # Before reassembly and connection tracking, so that a flood costs the router no memory.
    yield f"add chain {table} inbound {{ type filter hook prerouting priority -450; }}"
    yield f"flush chain {table} inbound"
    for entry in entries:
        family = "ip" if entry.destination.version == 4 else "ip6"
        protocol = "icmpv6" if (entry.protocol, family) == ("icmp", "ip6") else entry.protocol
        words = (
            f"{family} daddr {entry.destination}",
            entry.source and f"{family} saddr {entry.source}",
            protocol and f"meta l4proto {protocol}",
            entry.source_port and f"{protocol} sport {entry.source_port}",
            entry.destination_port and f"{protocol} dport {entry.destination_port}",
            entry.is_established and "tcp flags & (ack | rst) != 0",
            entry.is_fragment
            and ("ip frag-off & 0x3fff != 0" if family == "ip" else "exthdr frag exists"),
            "accept" if entry.permits else "counter name denied drop",
        )
        yield f"add rule {table} inbound {_joined(words)}"


def _cisco(entries: Sequence[AclEntry]) -> Iterator[str]:
    for version, of_version in _by_version(entries):
        family, keyword = ("ip", "") if version == 4 else ("ipv6", "sequence ")
        heading = (
            f"{family} access-list {'extended ' * (version == 4)}{name_of(entries)}_v{version}"
        )
        yield f"no {heading}"
        yield heading
        # IOS applies each line as it is entered, so enter the denies last, or they would briefly
        # drop permitted traffic. The sequence numbers set the order of matching.
        yield f" {keyword}{_LAST_SEQUENCE} permit {family} any any"
        for position, entry in sorted(
            enumerate(of_version, 1), key=lambda pair: not pair[1].permits
        ):
            words = (
                "permit" if entry.permits else "deny",
                entry.protocol or family,
                _cisco_network(entry.source),
                entry.source_port and f"eq {entry.source_port}",
                _cisco_network(entry.destination),
                entry.destination_port and f"eq {entry.destination_port}",
                entry.is_established and "established",
                entry.is_fragment and "fragments",
            )
            yield f" {keyword}{10 * position} {_joined(words)}"
        yield "exit"


def _cisco_network(network: Network | None) -> str:
    if network is None:
        return "any"
    if network.num_addresses == 1:
        return f"host {network.network_address}"
    return f"{network.network_address} {network.hostmask}" if network.version == 4 else str(network)


def _junos(entries: Sequence[AclEntry]) -> Iterator[str]:
    for version, of_version in _by_version(entries):
        family, field = ("inet", "protocol") if version == 4 else ("inet6", "next-header")
        path = f"firewall family {family} filter {name_of(entries)}_v{version}"
        yield f"delete {path}"
        for number, entry in enumerate(of_version, 1):
            if entry.is_fragment and version == 4:  # `is-fragment` misses the first fragment.
                first = f"set {path} term t{number}-first"
                yield f"{first} from destination-address {entry.destination}"
                yield from (f"{first} from first-fragment", f"{first} then discard")
            protocol = "icmp6" if (entry.protocol, version) == ("icmp", 6) else entry.protocol
            conditions = (
                f"destination-address {entry.destination}",
                entry.source and f"source-address {entry.source}",
                protocol and f"{field} {protocol}",
                entry.source_port and f"source-port {entry.source_port}",
                entry.destination_port and f"destination-port {entry.destination_port}",
                entry.is_established and "tcp-established",
                entry.is_fragment and ("is-fragment" if version == 4 else "next-header fragment"),
            )
            yield from (f"set {path} term t{number} from {c}" for c in conditions if c)
            yield f"set {path} term t{number} then {'accept' if entry.permits else 'discard'}"
        yield f"set {path} term others then accept"


def _bird(entries: Sequence[AclEntry]) -> Iterator[str]:
    """Yields BGP FlowSpec routes. A route with no action permits its packets.

    FlowSpec ignores the order in which routes are written. Here, a route with more components takes
    precedence (RFC 8955, section 5.1), so the permits come before the deny.
    """
    for version, of_version in _by_version(entries):
        kind, name = f"flow{version}", f"{name_of(entries)}_v{version}"
        numbers = {"tcp": ip.TCP, "udp": ip.UDP, "icmp": icmp.PROTOCOLS[version]}
        yield f"{kind} table {name};"
        yield f"protocol static {name}_flows {{"
        yield f"  {kind} {{ table {name}; }};"
        for entry in of_version:
            # A route that denies fragments could not take precedence. So each permit that has a
            # protocol excludes fragments, and they fall through to the final deny.
            if entry.is_fragment:
                continue
            words = (
                f"dst {entry.destination};",
                entry.source and f"src {entry.source};",
                entry.protocol
                and f"{'proto' if version == 4 else 'next header'} {numbers[entry.protocol]};",
                entry.destination_port and f"dport {entry.destination_port};",
                entry.source_port and f"sport {entry.source_port};",
                entry.is_established and "tcp flags 0x10/0x10 || 0x04/0x04;",
                entry.protocol and "fragment !is_fragment && !first_fragment;",
            )
            # FlowSpec's traffic-rate action, with a rate of zero.
            discard = " { bgp_ext_community.add((generic, 0x80060000, 0)); }"
            yield f"  route {kind} {{ {_joined(words)} }}{'' if entry.permits else discard};"
        yield "}"


def _joined(words: Sequence[object]) -> str:
    """Joins the words with spaces, and leaves out those that are empty, zero, False or None."""
    return " ".join(str(word) for word in words if word)


_RENDERERS: dict[str, Callable[[Sequence[AclEntry]], Iterator[str]]] = {
    "nftables": _nftables,
    "cisco": _cisco,
    "junos": _junos,
    "bird": _bird,
}
