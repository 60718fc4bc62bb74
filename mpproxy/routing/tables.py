"""Opens an IP-to-AS table. Its format is recognised by content."""

import mmap
import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Protocol

import maxminddb

from mpproxy.core.base.addresses import Address, Network
from mpproxy.routing.files import BadTable, lines_of, reading, the_only
from mpproxy.routing.ranges import RangeTable
from mpproxy.routing.text import read_lines
from mpproxy.system import memfd


class AsTable(Protocol):
    """Maps IP addresses to AS numbers."""

    def __call__(self, address: Address) -> int:
        """Returns the address's AS number, or zero if the table has none."""

    def networks_of(self, numbers: Collection[int]) -> Iterator[Network]:
        """Yields the networks that belong to any of these ASes."""


def open_table(path: Path) -> AsTable:
    """Loads a table into memory, so its file may be replaced afterwards. Raises `BadTable`."""
    with reading(path, _read_file) as found:
        tables = list(found)
        texts = [table for table in tables if isinstance(table, RangeTable)]
        return RangeTable.joined(texts) if texts == tables else the_only(tables)


def _read_file(file: IO[bytes]) -> Iterator[AsTable]:
    yield read_lines(lines) if (lines := lines_of(file)) else read_mmdb(file)


def read_mmdb(file: IO[bytes]) -> AsTable:
    """Loads a MaxMind DB (mmdb) file. Raises `BadTable`."""
    # maxminddb maps its file, and would crash if that were overwritten. So it gets a copy in
    # memory.
    with os.fdopen(memfd.create("as-table"), "wb") as copy:
        shutil.copyfileobj(file, copy)
        copy.flush()
        # Workers inherit the copy, and must not be able to change what the privileged engine
        # parses.
        memfd.seal(copy.fileno())
        try:
            reader = maxminddb.open_database(f"/proc/self/fd/{copy.fileno()}")
            content = mmap.mmap(copy.fileno(), 0, prot=mmap.PROT_READ)
        except (maxminddb.InvalidDatabaseError, ValueError):
            raise BadTable(
                "it is neither text nor an mmdb file; give an mmdb, iptoasn, DB-IP, pfx2as or "
                "pyasn table. pyasn_util_convert.py makes the last from an MRT dump"
            ) from None
    kind = reader.metadata().database_type
    if re.search("city|country", kind, re.IGNORECASE) and not re.search("asn|isp", kind, re.I):
        raise BadTable(f"a {kind!r} database has no AS numbers; give the ASN edition")
    return MmdbTable(reader, content)


class MmdbTable:
    """An `AsTable` in MaxMind DB format. `content` is the file's bytes, to pass on in a reload."""

    def __init__(self, reader: Any, content: mmap.mmap) -> None:
        self._reader = reader
        self.content = content

    def __call__(self, address: Address) -> int:
        try:
            return _number_in(self._reader.get(address))
        except (maxminddb.InvalidDatabaseError, ValueError):
            return 0  # For example, an IPv6 address was looked up in an IPv4-only table.

    def networks_of(self, numbers: Collection[int]) -> Iterator[Network]:
        with suppress(maxminddb.InvalidDatabaseError):
            yield from (
                network for network, record in self._reader if _number_in(record) in numbers
            )


def _number_in(record: Any) -> int:
    """Returns the AS number in an mmdb record, under any of the keys that vendors use."""
    try:
        record = record.get("traits", record)
        number = record.get("autonomous_system_number") or record["asn"]
        return int(str(number).removeprefix("AS")) & 0xFFFF_FFFF
    except (ValueError, AttributeError, KeyError):
        return 0  # There is no record, or it has no AS number.
