"""Reads the list that `block -` and `unblock -` take: a published list, or a pipeline's output.

192.0.2.7 2001:db8::/48 AS64500    Targets
   3320 198.51.100.8               A number is a count, and never an AS
192.0.2.0/24 ; SBL1                A comment begins with #, ; or //
192.0.2.7,AS64500,NL               In a table, the other columns only describe the address
192.0.2.0 - 192.0.2.99             A range
192.0.2.0,192.0.2.255,NL           A range too, since these are the two ends of one network
"""

import re
from contextlib import suppress
from ipaddress import ip_network, summarize_address_range

from mpproxy.admin.targets import TooWide, parse_target
from mpproxy.config.values import parse_address
from mpproxy.routing.files import LIKE_AN_ADDRESS, MOST_TITLES
from mpproxy.routing.network_lists import COMMENT, MEANT_AS_ENTRY

_RANGE = re.compile(r"([0-9a-fA-F]*[.:][0-9a-fA-F.:]+)\s*-\s*([0-9a-fA-F]*[.:][0-9a-fA-F.:]+)")
_WORD = re.compile(rf"^(?i:AS) [0-9]+\b|{_RANGE.pattern}|[^\s,;|\"'\x1a]+")
_NUMBER = re.compile(r"[0-9]{1,31}(?:\.[0-9]+)?")  # 32 digits are a pseudonym's id.
_MEANT_AS_ASN = re.compile(r"as[0-9]", re.IGNORECASE)
_LOOSE_PREFIX = re.compile(r"^[\s0-9a-fA-F.:]*(?:\s/\s*|/\s+)[0-9]+\b")
_NETMASK = re.compile(r"[0-9][\s,;\"']+255\.[0-9]+\.[0-9]+\.")


def read_target_list(text: str) -> tuple[list[str], list[str]]:
    """Returns the targets, and a warning for each thing that was skipped. Raises ValueError."""
    targets: list[str] = []
    warnings: list[str] = []
    headings: list[list[str]] = []
    for number, line in enumerate(text.splitlines(), 1):
        content = COMMENT.split(line, maxsplit=1)[0]
        if not (words := [word[0] for word in _WORD.finditer(content)]) or words in headings:
            continue
        try:
            if not targets and len(headings) < MOST_TITLES and _is_heading(words):
                headings.append(words)
                warnings.append(f"line {number} is skipped as a heading: {line.strip()[:60]}")
                continue
            found = _targets_in(content, words)
            if any(map(MEANT_AS_ENTRY.match, found)) and any(map(_MEANT_AS_ASN.match, found)):
                warnings.append(f"line {number} names an address, and also the whole of an AS")
            for target in found:
                try:
                    parse_target(target)
                    targets.append(target)
                except TooWide as error:
                    warnings.append(f"line {number} is skipped: {error}")
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
    return targets, warnings


def _is_heading(words: list[str]) -> bool:
    texts = [word for word in words if not _NUMBER.fullmatch(word)]
    return bool(texts) and not any(_is_target(t) or LIKE_AN_ADDRESS.search(t) for t in texts)


def _targets_in(content: str, words: list[str]) -> list[str]:
    """Returns the targets with which a line begins, leaving out counts and any remark."""
    found = []
    for word in (word for word in words if not _NUMBER.fullmatch(word)):
        if not _is_target(word):
            break
        found += _networks_in(*ends.groups()) if (ends := _RANGE.fullmatch(word)) else [word]
    if not found:
        remedy = "begin each line with an address, a network, a pseudonym, or an AS like AS64500"
        raise ValueError(f"cannot read {content.strip()[:60]!r}; {remedy}")
    if _LOOSE_PREFIX.search(content):
        raise ValueError("write the network with no spaces, like 198.51.100.0/24")
    if _NETMASK.search(content) and "255.255.255.255" not in words:
        raise ValueError("a netmask is not understood; write the network like 198.51.100.0/24")
    has_only_targets = " ".join(found) == re.sub(" +", " ", content.strip())
    addresses = [target for target in found if MEANT_AS_ENTRY.match(target)]
    if has_only_targets or not addresses:
        return found
    if network := _network_between(addresses):
        return [network]
    # A table such as whois's may give the route that holds an address. That only describes it.
    return addresses[:1] if _is_described_by_the_rest(addresses) else addresses


def _network_between(addresses: list[str]) -> str | None:
    with suppress(ValueError):
        if len(addresses) == 2 and len(networks := _networks_in(*addresses)) == 1:
            return networks[0]
    return None


def _is_described_by_the_rest(addresses: list[str]) -> bool:
    with suppress(ValueError):
        first = parse_address(addresses[0])
        return all(first in ip_network(other) for other in addresses[1:])
    return False


def _is_target(word: str) -> bool:
    """Whether the word is meant as a target. A mistyped one must not pass for a remark."""
    if MEANT_AS_ENTRY.match(word) or _MEANT_AS_ASN.match(word):
        return True
    try:
        parse_target(word)
    except ValueError:
        return False
    return True


def _networks_in(first: str, last: str) -> list[str]:
    try:
        return list(map(str, summarize_address_range(parse_address(first), parse_address(last))))
    except (TypeError, ValueError):
        raise ValueError(f"{first[:50]} - {last[:50]} is not a range of addresses") from None
