"""Reads the IP-to-AS tables that are text. A line is one of:

1.0.4.0/24  56203                             pyasn, and MaxMind's CSV
1.0.4.0     24         56203                  pfx2as
1.0.4.0     1.0.7.255  56203  AU  Some name   iptoasn, and DB-IP's CSV
16778240    16779263   56203  AU  Some name   iptoasn's table of integers
"""

import re
from array import array
from collections.abc import Iterable
from socket import AF_INET, AF_INET6, inet_pton

from mpproxy.core.wire.ip import IPV4_MAPPED
from mpproxy.routing.files import MOST_TITLES, BadTable
from mpproxy.routing.ranges import RangeTable

_GAP = r"""["']?[ \t]*[,; \t|][ \t]*["']?"""
# If a prefix has several origin ASes (1_2 or {1,2}), the first one counts.
_LINE = re.compile(
    rf"""\s*["']?([0-9a-fA-F:.]+)(?:/|{_GAP})([0-9a-fA-F:.]+){_GAP}\{{?(?:[Aa][Ss])?"""
    r"""([0-9]{1,10})(?![^\s,;|"'_}]|[\xa0\u2009\u202f'][0-9])"""
)
# An AS number with a thousands separator, as a spreadsheet may write 13335. It is refused.
_THOUSANDS = re.compile(r'[\t"][0-9]{1,3}[, ][0-9]{3}')
_NOTHING = re.compile(r"""[\s,;"]*$|\s*(?:[#;]|//|\x1a)""")  # A blank line or a comment.
# The start of a line that is meant as data, and so is not a heading.
_DATA = re.compile(r"""[\s"']*(?:[0-9]+[.:,\s]|[0-9a-fA-F]*:[0-9a-fA-F]*:)""")
# The names of columns, which come again wherever one table was appended to another.
_HEADING = re.compile(r"""[\s"']*(?:cidr|first|ip|network|prefix|range|start)[^.:/]*$""", re.I)
_MOST_REPORTED = 5  # Reading stops after this many bad lines.


def read_lines(lines: Iterable[str]) -> RangeTable:
    """Returns the table that these lines describe. Raises `BadTable`."""
    firsts, lasts, lengths, numbers = bytearray(), bytearray(), bytearray(), array("I")
    problems: list[str] = []
    titles: list[str] = []
    for line_number, line in enumerate(lines, 1):
        try:
            first, last, length, number = _parse(line)
        except (ValueError, OSError, OverflowError):
            if _NOTHING.match(line) or _HEADING.match(line) or line.strip() in titles:
                continue
            if not numbers and len(titles) < MOST_TITLES and not _DATA.match(line):
                titles.append(line.strip())
                continue
            problems.append(f"line {line_number}: cannot read {line.strip()[:60]!r}")
            if len(problems) == _MOST_REPORTED:
                break
        else:
            firsts += first
            lasts += last
            lengths.append(length)
            numbers.append(number)
    if problems or not numbers:
        raise BadTable(
            f"{'; '.join(problems) or 'it has no entries'}; a line has a prefix, or a first and a "
            "last address, and then an AS number"
        )
    return RangeTable(firsts, lasts, lengths, numbers)


def _parse(line: str) -> tuple[bytes, bytes, int, int]:
    """Returns a line's first and last address, prefix length out of 128, and AS number.

    For a prefix, both addresses are its start. For a range, the length is 128.
    """
    if not (match := _LINE.match(line)):
        raise ValueError
    start, end, digits = match.groups()
    if (number := int(digits)) >> 32:
        raise ValueError
    first = _pack(start)
    is_prefix = len(end) <= 3 and end.isdigit() and not start.isdigit()
    # After a prefix, an unquoted 13,335 is pfx2as's set of two ASes, and so is allowed.
    if _THOUSANDS.match(line, before := match.start(3) - 1) and (
        line[before] == '"' or not is_prefix
    ):
        raise ValueError
    if is_prefix:
        if (length := int(end) + (0 if ":" in start else 96)) > 128:
            raise ValueError
        return first, first, length, number
    if (last := _pack(end)) < first or (":" in start) != (":" in end):
        raise ValueError
    return first, last, 128, number


def _pack(text: str) -> bytes:
    if ":" in text:
        return inet_pton(AF_INET6, text)
    if "." in text:
        return IPV4_MAPPED + inet_pton(AF_INET, text)
    return IPV4_MAPPED + int(text).to_bytes(4)
