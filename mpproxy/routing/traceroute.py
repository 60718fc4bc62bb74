"""Reads what traceroute prints, for any number of destinations, one after another."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from ipaddress import ip_address, ip_network

from mpproxy.core.base.addresses import Address, unmapped
from mpproxy.core.base.prefix_map import prefix_set
from mpproxy.routing.files import BadTable

#: A router's address, or an AS number.
Hop = Address | int

_TITLE = re.compile(r"traceroute6? (?:from \S+ )?to ([^\s,]+)(?: \((\S+)\))?")
# A trace that fails or is interrupted does not end its line, so the next title follows at once.
_BEFORE_TITLE = re.compile(r"(?<=.)(?=traceroute6? (?:from \S+ )?to )")
_HOP = re.compile(r"\s*([0-9]{1,3})\s|\s+\S+\s.*\bms\b")  # BSD gives each router its own line.
# Prompts, MPLS labels, and what traceroute writes to standard error.
_REMARK = re.compile(
    r"\s*(?:$|[$\x1a]|(?:traceroute6?|connect|send|sendto):|MPLS |\[MPLS|Cannot handle "
    r"|\S+: (?:Name or service|No address|Temporary failure|Address family))"
)
_ASN = re.compile(r"\[AS([1-9][0-9]{0,9})")
_LOCAL = prefix_set(
    ip_network(text)
    for text in (
        "10.0.0.0/8",
        "172.16.0.0/12",
        "192.168.0.0/16",
        "100.64.0.0/10",
        "169.254.0.0/16",
        "fc00::/7",
        "fe80::/10",
    )
)


def read_traces(lines: Iterable[str]) -> Iterator[tuple[Address, list[Hop]]]:
    """Yields each destination with the hops that were seen on the way. Raises `BadTable`."""
    traces: list[tuple[Address, list[Hop]]] = []
    last_ttl = 0
    for number, line in _numbered(lines):
        hop = _HOP.match(line)
        if (title := _TITLE.match(line.strip())) and (found := _addresses(title[2] or title[1])):
            traces.append((found[0], []))
            last_ttl = 0
        # Hops that count from the start again belong to a trace whose title is missing.
        elif traces and hop and not (hop[1] and int(hop[1]) < last_ttl):
            traces[-1][1].extend((*_addresses(line), *map(int, _ASN.findall(line))))
            last_ttl = int(hop[1] or last_ttl)
        elif not _REMARK.match(line):
            raise BadTable(
                f"line {number}: cannot read {line.strip()[:60]!r}; give an MRT table dump, or "
                'traceroute\'s output with each "traceroute to" line'
            )
    for destination, hops in traces:
        if beyond := _beyond_home([hop for hop in hops if hop != destination]):
            yield destination, beyond


def _numbered(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Yields each line with its number, in several pieces if a title begins in its middle."""
    for number, line in enumerate(lines, 1):
        is_comment = line.lstrip().startswith("#")
        yield from ((number, piece) for piece in _BEFORE_TITLE.split(line) if not is_comment)


def _addresses(line: str) -> list[Address]:
    found = []
    for word in re.split(r"[\s()]+", line):
        with suppress(ValueError):
            found.append(unmapped(ip_address(word)))
    return found


def _beyond_home(hops: list[Hop]) -> list[Hop]:
    """Drops the private addresses at the start of a path, unless it has no others.

    Two mboxes may each have a gateway at 10.0.0.1, and yet have no router in common.
    """
    public = (n for n, hop in enumerate(hops) if isinstance(hop, int) or hop not in _LOCAL)
    return hops[next(public, 0) :]
