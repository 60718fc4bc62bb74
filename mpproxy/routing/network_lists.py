"""Reads lists of networks in the forms in which they are published: plain text, or JSON."""

import json
import re
from array import array
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from socket import AF_INET, AF_INET6, inet_pton
from typing import IO, Any

from mpproxy.core.wire.ip import IPV4_MAPPED
from mpproxy.routing.files import LIKE_AN_ADDRESS, MOST_TITLES, BadTable, reading, text_of
from mpproxy.routing.ranges import RangeTable

LISTED = 1  # What the table gives for an address that is in the list.

_MOST_BYTES = 64 << 20
#: Matches the start of an entry, even a mistyped one, which must not pass for a remark, as
#: a time of day may.
MEANT_AS_ENTRY = re.compile(
    r"[0-9]+\.[0-9]+\.|(?![0-9]{1,2}:[0-9]{2}:[0-9]{2}(?![:\w]))[0-9a-fA-F]*:[0-9a-fA-F]*:"
)
#: Where a comment begins. A semicolon between two entries is a separator instead.
COMMENT = re.compile(
    rf"#|//|^\s*;|;(?!{MEANT_AS_ENTRY.pattern}"
    r"|\s*(?:[0-9a-f]*[.:][0-9a-f.:/]+|as[0-9]+)\s*(?:[;#]|$))",
    re.IGNORECASE,
)
_COUNT = re.compile(r"\s*[0-9]+\s")  # As `uniq -c` puts before each line.
_ENTRY = re.compile(r"([0-9a-fA-F:.]+)(?:/([0-9]{1,3})|\s*-\s*([0-9a-fA-F:.]{3,}))?(?![^\s,;\"'])")
_GAP = re.compile(r"[\s,;\"'\x1a]*")

#: The first and the last address as 16 bytes each, and a prefix length, as `RangeTable` takes them.
_Range = tuple[bytes, bytes, int]
# Stands for ::ffff:0:0/96, by which a list of reserved IPv6 networks does not mean all of IPv4.
_NO_RANGE: _Range = b"", b"", 0


def read_network_list(path: Path, part: str = "") -> RangeTable:
    """Reads a list. `part` chooses some of a JSON file's networks. Raises `BadTable`."""
    with reading(path, partial(_read_file, part=part)) as ranges:
        firsts, lasts, lengths = bytearray(), bytearray(), bytearray()
        for first, last, length in (each for each in ranges if each is not _NO_RANGE):
            firsts += first
            lasts += last
            lengths.append(length)
    return RangeTable(firsts, lasts, lengths, array("I", [LISTED]) * len(lengths))


def _read_file(file: IO[bytes], part: str) -> Iterable[_Range]:
    if len(data := file.read(_MOST_BYTES + 1)) > _MOST_BYTES:
        raise BadTable("it is larger than 64 MB; is it the right file?")
    if (text := text_of(data)).lstrip().startswith(("{", "[")):
        return _from_json(text, part)
    if part:
        raise BadTable(f'only JSON has parts; remove "#{part}"')
    return _from_lines(text.splitlines())


def _from_lines(lines: Iterable[str]) -> Iterator[_Range]:
    """A line has any count, its entries, and any remark. A table's headings may come first.

    They may come again, where one table was appended to another.
    """
    headings: dict[str, int] = {}  # With each one's line number.
    count = 0
    for number, line in enumerate(lines, 1):
        found, rest = _entries_in(COMMENT.split(line, maxsplit=1)[0])
        has_netmask = any(first.startswith(IPV4_MAPPED + b"\xff") for first, _, _ in found[1:])
        if has_netmask or MEANT_AS_ENTRY.match(rest):
            raise _unreadable(number, line)
        if rest and not found and line not in headings:
            if count or len(headings) == MOST_TITLES or LIKE_AN_ADDRESS.search(rest):
                raise _unreadable(number, line)
            headings[line] = number
        count += len(found)
        yield from found
    if headings and not count:  # As when an error page was saved in place of the list.
        line, number = next(iter(headings.items()))
        raise _unreadable(number, line)


def _unreadable(number: int, line: str) -> BadTable:
    remedy = "begin each line with an address or a network, or with # for a comment"
    return BadTable(f"line {number}: cannot read {line.strip()[:60]!r}; {remedy}")


def _entries_in(text: str) -> tuple[list[_Range], str]:
    """Returns the entries with which the text begins, and the rest of it."""
    found: list[_Range] = []
    at = count.end() if (count := _COUNT.match(text)) and text[count.end() :].strip() else 0
    while True:
        gap = _GAP.match(text, at)
        at = gap.end() if gap else at
        if not (entry := _ENTRY.match(text, at)) or not (parsed := _range(*entry.groups())):
            return found, text[at:]
        found.append(parsed)
        at = entry.end()


def _range(first: str, length: str | None, last: str | None) -> _Range | None:
    family, lead, bits = (AF_INET6, b"", 128) if ":" in first else (AF_INET, IPV4_MAPPED, 32)
    with suppress(OSError):
        start, end = (lead + inet_pton(family, each) for each in (first, last or first))
        if start <= end and int(length or 0) <= bits:
            if length == "96" and start.startswith(IPV4_MAPPED):
                return _NO_RANGE
            return start, end, 128 - bits + int(length or bits)
    return None


def _from_json(text: str, part: str) -> list[_Range]:
    """Takes every string that is a network, wherever it is. There may be a value on each line."""
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        entries = filter(None, map(_ENTRY.fullmatch, _strings_in(document, part.lower())))
        found = [parsed for entry in entries if (parsed := _range(*entry.groups()))]
    except (ValueError, RecursionError) as error:
        raise BadTable(f"it is not whole JSON ({error}); download it again") from None
    is_empty = document == [] or (isinstance(document, dict) and [] in document.values())
    if not found and (part or not is_empty):
        remedy = f'check the name "{part}"' if part else "is it the right file?"
        raise BadTable(f"it lists no networks{' there' * bool(part)}; {remedy}")
    return found


def _strings_in(value: Any, part: str) -> Iterator[str]:
    """With `part`, yields only those under a key of that name, or beside a value of that name."""
    if isinstance(value, str) and not part:
        yield value.strip()
    elif isinstance(value, list):
        for each in value:
            yield from _strings_in(each, part)
    elif isinstance(value, dict):
        is_chosen = any(isinstance(each, str) and each.lower() == part for each in value.values())
        for key, each in value.items():
            yield from _strings_in(each, "" if is_chosen or key.lower() == part else part)
