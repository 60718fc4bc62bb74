"""Reads the lines of a log from a file or a pipe, whatever its compression and its encoding."""

import io
import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen
from typing import IO, Any

from mpproxy.routing.files import DAMAGE, DECOMPRESSORS, encoding_of
from mpproxy.system.programs import find

#: In characters. Caddy logs every header, and few servers accept more than 32 KB of those.
LONGEST_LINE = 1 << 16
_START_BYTES = 512  # Enough to hold a tar file's magic number.
_MOST_LAYERS = 3  # Rotation sometimes compresses a file that is compressed already.
_ZSTD_MAGICS = b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"  # pzstd begins with a skippable frame.


class BadLog(Exception):
    """The only exception that reading a log raises. The lines that came before it are good."""


class _Lookahead(io.RawIOBase):
    """Shows the start of a stream that cannot seek, and counts the bytes that are read."""

    def __init__(self, source: Any) -> None:
        self._source = source
        self._damage: Exception | None = None
        self.read_bytes = 0
        self.start = b""
        try:
            while len(self.start) < _START_BYTES and (more := source.read1(_START_BYTES)):
                self.start += more
        except DAMAGE as error:
            self._damage = error  # Raised once the bytes before it have been read.

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.start[self.read_bytes : self.read_bytes + len(buffer)]
        if not data and self._damage:
            raise self._damage
        data = data or self._source.read1(len(buffer))
        buffer[: len(data)] = data
        self.read_bytes += len(data)
        return len(data)


class LogFile:
    """One log. The name "-" stands for standard input."""

    def __init__(self, name: str) -> None:
        self._path = None if name == "-" else Path(name)
        self._stored: _Lookahead | None = None
        self.name = name if self._path else "standard input"
        #: None for a pipe.
        self.size_bytes: int | None = None
        with suppress(OSError):
            if self._path and not self._path.is_fifo():
                self.size_bytes = self._path.stat().st_size if self._path.is_file() else 0

    @property
    def read_bytes(self) -> int:
        """How much has been read, before decompression."""
        return self._stored.read_bytes if self._stored else 0

    def lines(self) -> Iterator[str | None]:
        """Yields each line, or None for one that is too long. Raises `BadLog`."""
        try:
            with ExitStack() as stack:
                yield from _bounded_lines(self._open(stack))
        except IsADirectoryError:
            raise BadLog("it is a folder; name the logs in it, as in access.log*") from None
        except DAMAGE as error:
            if reason := getattr(error, "strerror", None):
                raise BadLog(f"{reason}; check the path, and that you may read it") from None
            raise BadLog(f"it is cut short or damaged ({error}); the lines before count") from None

    def _open(self, stack: ExitStack) -> io.TextIOWrapper:
        source = stack.enter_context(self._path.open("rb")) if self._path else sys.stdin.buffer
        stream = self._stored = _Lookahead(source)
        for _ in range(_MOST_LAYERS):
            if not (decompress := _decompressor(stream.start)):
                break
            stream = _Lookahead(stack.enter_context(decompress(stream)))
        if stream.start.startswith(b"PK\x03\x04") or stream.start[257:262] == b"ustar":
            raise BadLog("it is a zip or tar archive; unpack it, and name the logs in it")
        buffered = io.BufferedReader(stream)
        return io.TextIOWrapper(buffered, encoding_of(stream.start), errors="replace")


def _decompressor(start: bytes) -> Any:
    if start.startswith(_ZSTD_MAGICS):
        return _ZstdReader
    return next(
        (opener for magic, opener in DECOMPRESSORS.items() if start.startswith(magic)), None
    )


class _ZstdReader(ExitStack):
    """Decompresses with the zstd program, since Python has no module for that before 3.14."""

    def __init__(self, compressed: _Lookahead) -> None:
        super().__init__()
        if not (program := find("zstd")):
            raise BadLog("it is compressed with zstd; install the zstd package")
        self._process: Any = self.enter_context(
            Popen([program, "-dcq"], stdin=PIPE, stdout=PIPE, stderr=DEVNULL)
        )
        self.callback(self._process.kill)
        # Only the thread may close the pipe, or closing could wait on a write that is blocked.
        pipe, self._process.stdin = self._process.stdin, None
        threading.Thread(target=self._feed, args=(compressed, pipe), daemon=True).start()

    def read1(self, size_bytes: int) -> bytes:
        data: bytes = self._process.stdout.read1(size_bytes)
        if not data and self._process.wait():
            raise EOFError("zstd could not finish")
        return data

    @staticmethod
    def _feed(compressed: _Lookahead, pipe: IO[bytes]) -> None:
        with suppress(*DAMAGE, ValueError), pipe:  # zstd reports an early end.
            shutil.copyfileobj(compressed, pipe)


def _bounded_lines(text: io.TextIOWrapper) -> Iterator[str | None]:
    """A long line is dropped whole. If it were split, a client could forge the second part."""
    while line := text.readline(LONGEST_LINE):
        # logrotate's copytruncate can leave any number of zero bytes before the first line.
        while line.startswith("\0"):
            line = line.lstrip("\0")
            if not line.endswith("\n"):
                line += text.readline(LONGEST_LINE - len(line))
        if len(line) < LONGEST_LINE or line.endswith("\n"):
            yield line
            continue
        while line and not line.endswith("\n"):
            line = text.readline(LONGEST_LINE)
        yield None
