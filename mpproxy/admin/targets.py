"""Parses and formats the targets of blocks: networks, AS numbers and pseudonyms."""

import re
from ipaddress import ip_network

from mpproxy.auth import pseudonyms
from mpproxy.config.values import parse_asn, parse_network
from mpproxy.core.senders.blocklist import Target
from mpproxy.core.senders.identity import PrefixLengths

# By IP version. Wider blocks are refused, so that one mistake by an attack detector cannot close
# the site to everyone.
_SHORTEST_PREFIX = {4: 8, 6: 16}


class TooWide(ValueError):
    """A network holds too much of the Internet to be blocked at run time."""


def parse_target(text: str, prefix_lengths: PrefixLengths | None = None) -> Target:
    """Parses an address, a network, an AS number, a pseudonym or its id. Raises ValueError.

    With `prefix_lengths`, a bare address stands for its whole sender, such as its IPv6 /64.
    """
    if re.fullmatch(r"[0-9a-fA-F]{32}", text := text.strip()):
        return bytes.fromhex(text)
    if pseudonym := pseudonyms.read(text):
        return pseudonym.id
    if "." not in text and ":" not in text:
        try:
            return parse_asn(text)
        except ValueError:
            raise ValueError(f"{text[:80]!r} is no address, network, AS or pseudonym") from None
    network = parse_network(text[:80])
    if network.prefixlen < _SHORTEST_PREFIX[network.version]:
        raise TooWide(f"{network} is too wide; if you mean it, put it under `block` in the file")
    if prefix_lengths and "/" not in text:
        length = prefix_lengths.ipv4_prefix if network.version == 4 else prefix_lengths.ipv6_prefix
        return ip_network((network.network_address, length), strict=False)
    return network


def format_target(target: Target) -> str:
    """Returns the canonical spelling of a target, in which blocks are stored."""
    if isinstance(target, bytes):
        return target.hex()
    return f"AS{target}" if isinstance(target, int) else str(target)
