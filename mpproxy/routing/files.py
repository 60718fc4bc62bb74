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
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)
_MOST_LAYERS = 3  # Of compression and archiving. A .tar.gz has two.
_LONGEST_LINE = 4096


class BadTable(ValueError):
    """The only exception that reading a table raises. Its message gives the place and a remedy."""


@contextmanager
def unwrapped(path: Path) -> Iterator[IO[bytes]]:
    """Opens a file, and removes any compression and archiving. Read errors become `BadTable`."""
    try:
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            for _ in range(_MOST_LAYERS):
                try:
                    file = stack.enter_context(_unwrap(file))
                except (ValueError, RuntimeError):
                    raise BadTable("the archive is empty, locked or damaged; unpack it") from None
            yield file
    except BadTable as error:
        raise BadTable(f"{path}: {error}") from None
    except DAMAGE as error:
        if reason := getattr(error, "strerror", None):
            raise BadTable(f"cannot read {path}: {reason}; check the path") from None
        raise BadTable(f"{path} is damaged ({error}); download it again") from None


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
    text = io.TextIOWrapper(file, encoding, errors="replace")
    return iter(lambda: text.readline(_LONGEST_LINE), "")


def _peek(file: IO[bytes]) -> bytes:
    start = file.read(512)
    file.seek(0)
    return start


def _unwrap(file: IO[bytes]) -> IO[bytes]:
    """Takes off one layer, if there is one. In an archive, the largest file is the table."""
    start = _peek(file)
    for magic, decompress in DECOMPRESSORS.items():
        if start.startswith(magic):
            inner: IO[bytes] = decompress(file)
            return inner
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(file)
        return archive.open(max(archive.infolist(), key=lambda member: member.file_size))
    if start[257:262] == b"ustar":
        tar = tarfile.TarFile(fileobj=file)
        largest = max(tar, key=lambda member: member.size)
        file.seek(0, io.SEEK_END)  # A decompressor verifies its checksum only at the end.
        return tar.extractfile(largest) or io.BytesIO()
    return file
