import bz2
import gzip
import lzma
import shutil
import subprocess

import pytest

from mpproxy.access_logs import log_file
from mpproxy.access_logs.log_file import LONGEST_LINE, BadLog, LogFile

LINES = [f"line {number**3}\n" for number in range(60_000)]
DATA = "".join(LINES).encode()


def zstd(data):
    if not shutil.which("zstd"):
        pytest.skip("zstd is not installed")
    return subprocess.run(["zstd"], input=data, capture_output=True, check=True).stdout


COMPRESSORS = {
    "gzip": lambda data: gzip.compress(data, 1),
    "bzip2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": zstd,
}


@pytest.fixture
def lines_of(tmp_path):
    def lines_of(data):
        (tmp_path / "log").write_bytes(data)
        return LogFile(str(tmp_path / "log")).lines()

    return lines_of


@pytest.mark.parametrize("name", COMPRESSORS)
def test_compression_is_recognised_by_content(lines_of, name):
    compress = COMPRESSORS[name]
    assert list(lines_of(compress(b"a\n") + compress(b"b"))) == ["a\n", "b"]


@pytest.mark.parametrize("name", COMPRESSORS)
def test_a_truncated_file_gives_its_whole_lines_and_then_says_so(lines_of, name):
    read = []
    with pytest.raises(BadLog, match="cut short"):
        read.extend(lines_of(COMPRESSORS[name](DATA)[:-2000]))
    assert len(read) > len(LINES) / 2
    assert read == LINES[: len(read)]


def test_a_short_truncated_file_gives_its_lines_too(lines_of):
    lines = lines_of(gzip.compress(b"a\nb")[:-8])
    assert next(lines) == "a\n"
    with pytest.raises(BadLog):
        next(lines)


def test_zstd_without_its_program_names_the_package(lines_of, monkeypatch):
    monkeypatch.setattr(log_file, "find", lambda _: None)
    with pytest.raises(BadLog, match="install the zstd package"):
        next(lines_of(b"\x28\xb5\x2f\xfd"))


def test_a_long_line_is_dropped_whole(lines_of):
    assert list(lines_of(b"a\n" + b"x" * 3 * LONGEST_LINE + b"b\nc\n")) == ["a\n", None, "c\n"]


@pytest.mark.parametrize("hole_bytes", [1, LONGEST_LINE - 1, 3 * LONGEST_LINE])
def test_the_hole_that_copytruncate_leaves_is_passed_over(lines_of, hole_bytes):
    assert list(lines_of(bytes(hole_bytes) + b"abc\n")) == ["abc\n"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_log_that_was_saved_on_windows_is_read(lines_of, encoding):
    assert list(lines_of("a\r\nb\r\n".encode(encoding))) == ["a\n", "b\n"]
