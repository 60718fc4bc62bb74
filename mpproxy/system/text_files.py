"""Reads a text file that a person wrote, in whatever encoding their editor chose."""

import codecs
import re
from pathlib import Path

_MAX_BYTES = 4 << 20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Reads a file in UTF-8, UTF-16, UTF-32 or Windows-1252, and normalises its line ends.

    Raises OSError, or ValueError if the file is too large.
    """
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError("it is larger than 4 MB")
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig"
    )
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"  # UTF-16 with no byte order mark.
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("windows-1252", errors="replace")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")  # Ctrl-Z is the DOS end-of-file mark.
