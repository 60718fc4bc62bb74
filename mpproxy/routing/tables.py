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
from mpproxy.routing.files import BadTable, lines_of, unwrapped
from mpproxy.routing.text import read_lines
from mpproxy.system import memfd


class AsTable(Protocol):
    def __call__(self, address: Address) -> int:
        """Its AS number, or zero."""

    def networks_of(self, numbers: Collection[int]) -> Iterator[Network]: ...


def open_table(path: Path) -> AsTable:
    """Raises `BadTable`. The file is not needed afterwards, and may be replaced."""
    with unwrapped(path) as file:
        return read_lines(lines) if (lines := lines_of(file)) else read_mmdb(file)


def read_mmdb(file: IO[bytes]) -> AsTable:
    # The library maps its file, and would crash if that were then overwritten. It gets a copy.
    with os.fdopen(memfd.create("as-table"), "wb") as copy:
        shutil.copyfileobj(file, copy)
        copy.flush()
        memfd.seal(copy.fileno())  # The workers inherit it, and the packet engine parses it too.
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
    def __init__(self, reader: Any, content: mmap.mmap) -> None:
        self._reader = reader
        self.content = content

    def __call__(self, address: Address) -> int:
        try:
            return _number_in(self._reader.get(address))
        except (maxminddb.InvalidDatabaseError, ValueError):
            return 0  # An IPv6 address in an IPv4 table, for one.

    def networks_of(self, numbers: Collection[int]) -> Iterator[Network]:
        with suppress(maxminddb.InvalidDatabaseError):
            yield from (
                network for network, record in self._reader if _number_in(record) in numbers
            )


def _number_in(record: Any) -> int:
    try:
        record = record.get("traits", record)
        number = record.get("autonomous_system_number") or record["asn"]
        return int(str(number).removeprefix("AS")) & 0xFFFF_FFFF
    except (ValueError, AttributeError, KeyError):
        return 0  # No record, or none of an AS.
