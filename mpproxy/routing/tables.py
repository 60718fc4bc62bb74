"""Opens an IP-to-AS table. Its format and its compression are recognised by content."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import maxminddb

from mpproxy.core.senders import Address
from mpproxy.routing.text import BadTable, read_lines

#: Gives an address's AS number, or zero.
AsTable = Callable[[Address], int]

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)
_MOST_LAYERS = 3
_LONGEST_LINE = 4096


def open_table(path: Path) -> AsTable:
    """Raises `BadTable`. The file is not needed afterwards, and may be replaced."""
    try:
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            for _ in range(_MOST_LAYERS):
                file = stack.enter_context(_unwrap(file))
            return _read(file)
    except BadTable as error:
        raise BadTable(f"{path}: {error}") from None
    except _DAMAGE as error:
        if reason := getattr(error, "strerror", None):
            raise BadTable(f"cannot read {path}: {reason}; check the path") from None
        raise BadTable(f"{path} is damaged ({error}); download it again") from None


def _peek(file: IO[bytes]) -> bytes:
    start = file.read(512)
    file.seek(0)
    return start


def _unwrap(file: IO[bytes]) -> IO[bytes]:
    """Takes off one layer, if there is one. In an archive, the largest file is the table."""
    start = _peek(file)
    for magic, decompress in _DECOMPRESSORS.items():
        if start.startswith(magic):
            inner: IO[bytes] = decompress(file)
            return inner
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(file)
        return archive.open(max(archive.infolist(), key=lambda member: member.file_size))
    if start[257:262] == b"ustar":
        tar = tarfile.TarFile(fileobj=file)
        return tar.extractfile(max(tar, key=lambda member: member.size)) or io.BytesIO()
    return file


def _read(file: IO[bytes]) -> AsTable:
    start = _peek(file)
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif re.match(rb"([\t-~]\0){8}", start):
        encoding = "utf-16-le"
    elif b"\0" in start:
        return _read_mmdb(file)
    else:
        encoding = "utf-8-sig"
    text = io.TextIOWrapper(file, encoding, errors="replace")
    return read_lines(iter(lambda: text.readline(_LONGEST_LINE), ""))


def _read_mmdb(file: IO[bytes]) -> AsTable:
    # The library maps its file, and would crash if that were then overwritten. It gets a copy.
    with os.fdopen(os.memfd_create("as-table"), "wb") as copy:
        shutil.copyfileobj(file, copy)
        copy.flush()
        try:
            reader = maxminddb.open_database(f"/proc/self/fd/{copy.fileno()}")
        except (maxminddb.InvalidDatabaseError, ValueError):
            raise BadTable(
                "it is neither text nor an mmdb file; give an mmdb, iptoasn, DB-IP, pfx2as or "
                "pyasn table. pyasn_util_convert.py makes the last from an MRT dump"
            ) from None
    kind = reader.metadata().database_type
    if re.search("city|country", kind, re.IGNORECASE) and not re.search("asn|isp", kind, re.I):
        raise BadTable(f"a {kind!r} database has no AS numbers; give the ASN edition")

    def look_up(address: Address) -> int:
        try:
            record: Any = reader.get(address)
            record = record.get("traits", record)
            number = record.get("autonomous_system_number") or record["asn"]
            return int(str(number).removeprefix("AS")) & 0xFFFF_FFFF
        except (maxminddb.InvalidDatabaseError, ValueError, AttributeError, KeyError):
            return 0  # No record, none of an AS, or an IPv6 address in an IPv4 table.

    return look_up
