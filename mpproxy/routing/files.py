"""Opens a file of routing data, whatever its compression and its encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)
_MOST_LAYERS = 3  # Of compression and archiving. A .tar.gz has two.
_LONGEST_LINE = 4096
MOST_TITLES = 5  # The lines of titles and headings that may come before a table's first entry.
_SAMPLE_BYTES = 1 << 16  # How much of a file is searched for an address.
#: Finds what is meant as an IP address, even a mistyped one. It does not find a time of day.
LIKE_AN_ADDRESS = re.compile(r"[0-9]\.[0-9]+\.[0-9]+\.[0-9]|[0-9a-f]::|(?::[0-9a-f]+){3}", re.I)
# What publishers, and macOS, pack beside the data.
_PAPERWORK = re.compile(r"(?:^|/)(?:(?:readme|licen[cs]e|copyright)[^/]*|\._[^/]*)$", re.I)

_T = TypeVar("_T")


class BadTable(ValueError):
    """The only exception that reading a table raises. Its message gives the place and a remedy."""


class _Member(NamedTuple):
    file: IO[bytes]
    name: str = ""  # Empty if the file is not in an archive.
    is_largest: bool = True


@contextmanager
def reading(path: Path, read: Callable[[IO[bytes]], Iterable[_T]]) -> Iterator[Iterator[_T]]:
    """Gives all that `read` finds in a file, or in each of the files of an archive.

    Read errors become `BadTable`, and a `BadTable` from inside the block gains the file's path.
    """
    try:
        with path.open("rb") as file:
            members = _unwrap(_Member(file), _MOST_LAYERS)
            yield (found for member in members for found in _read_member(member, read))
    except BadTable as error:
        raise BadTable(f"{path}: {error}") from None
    except DAMAGE as error:
        if reason := getattr(error, "strerror", None):
            raise BadTable(f"cannot read {path}: {reason}; check the path") from None
        raise BadTable(f"{path} is damaged ({error}); download it again") from None


def the_only(tables: Iterable[_T]) -> _T:
    """Returns an archive's one table, for the kinds that cannot be joined. Raises `BadTable`."""
    first, *others = tables
    if others:
        raise BadTable("it holds several tables that cannot be joined; unpack it, and name one")
    return first


def text_of(data: bytes) -> str:
    """Decodes UTF-8 or UTF-16. Files that were joined may each have brought a byte order mark."""
    return data.decode(encoding_of(data), errors="replace").replace("\ufeff", "")


def encoding_of(start: bytes) -> str:
    """Returns the encoding of a text that starts with these bytes: UTF-16, or else UTF-8."""
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-16-le" if re.match(rb"([\t-~]\0){8}", start) else "utf-8-sig"


def lines_of(file: IO[bytes]) -> Iterator[str] | None:
    """Returns the lines of a UTF-8 or UTF-16 file, with long ones split, or None if binary."""
    start = _peek(file)
    encoding = encoding_of(start)
    if encoding == "utf-8-sig" and b"\0" in start:
        return None
    return _lines(io.TextIOWrapper(file, encoding, errors="replace"))


def _lines(text: io.TextIOWrapper) -> Iterator[str]:
    while line := text.readline(_LONGEST_LINE):
        yield line.removeprefix("\ufeff")  # Where one file was appended to another.


def _peek(file: IO[bytes]) -> bytes:
    start = file.read(512)
    file.seek(0)
    return start


def _read_member(member: _Member, read: Callable[[IO[bytes]], Iterable[_T]]) -> Iterator[_T]:
    """Passes over a smaller file that is neither readable nor about addresses, like a checksum."""
    sample = member.file.read(_SAMPLE_BYTES)
    member.file.seek(0)
    try:
        yield from read(member.file)
    except BadTable as error:
        if member.is_largest or LIKE_AN_ADDRESS.search(text_of(sample)):
            raise BadTable(f"{member.name[:200]}: {error}" if member.name else error) from None


def _unwrap(member: _Member, layers: int) -> Iterator[_Member]:
    """Yields the files that remain once up to this many layers have been taken off."""
    try:
        inside = _inside(member) if layers else None
    except (ValueError, RuntimeError):
        raise BadTable("the archive is empty, locked or damaged; unpack it") from None
    if inside is None:
        yield member
    for each in inside or ():
        with each.file:
            yield from _unwrap(each, layers - 1)


def _inside(outer: _Member) -> list[_Member] | None:
    """Takes off one layer of compression or archiving. Returns None if there is none."""
    file = outer.file
    start = _peek(file)
    for magic, decompress in DECOMPRESSORS.items():
        if start.startswith(magic):
            return [outer._replace(file=decompress(file))]
    files: list[tuple[Any, str, int]]
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(file)
        files = [(archive.open(each), each.filename, each.file_size) for each in archive.infolist()]
    elif start[257:262] == b"ustar":
        tar = tarfile.TarFile(fileobj=file)
        files = [(tar.extractfile(each), each.name, each.size) for each in tar if each.isfile()]
        file.seek(0, io.SEEK_END)  # A decompressor verifies its checksum only at the end.
    else:
        return None
    files = [each for each in files if not _PAPERWORK.search(each[1])]
    most_bytes = max(size for _, _, size in files)
    return [
        _Member(inner, name, outer.is_largest and size == most_bytes) for inner, name, size in files
    ]
