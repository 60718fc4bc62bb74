"""Compiles the eBPF programs into the package. The package's build runs this, and so can you."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

SOURCES = Path(__file__).parent
TARGET = SOURCES.parent / "mpproxy" / "dataplane" / "bpf"
_OPTIONS = "-target bpf -mcpu=v3 -O2 -g -Wall -Wextra -Wno-missing-field-initializers"
_OLDEST_CLANG = 18  # The verifier rejects what clang 14 makes of these programs.


def find_clang() -> str | None:
    names = [
        os.environ.get("CLANG", ""),
        *(f"clang-{n}" for n in range(19, 40)),
        "clang-18",
        "clang",
    ]
    for path in filter(None, map(shutil.which, filter(None, names))):
        version = subprocess.run([path, "-dumpversion"], capture_output=True, text=True).stdout
        if (major := version.partition(".")[0]).isdigit() and int(major) >= _OLDEST_CLANG:
            return path
    return None


def clang_options() -> list[str]:
    return [
        *_OPTIONS.split(),
        f"-ffile-prefix-map={SOURCES}=kernel",
        "-fdebug-compilation-dir=.",
        "-idirafter",
        f"/usr/include/{sysconfig.get_config_var('MULTIARCH')}",
    ]


def build() -> str | None:
    """Returns None, or else the reason why the programs cannot be compiled."""
    for stale in TARGET.glob("*.o"):
        stale.unlink()
    if sys.byteorder != "little":
        return "they are written for little-endian machines"
    if not (clang := find_clang()):
        return f"they need clang {_OLDEST_CLANG} or later"
    for source in sorted(SOURCES.glob("*.bpf.c")):
        target = TARGET / source.with_suffix(".o").name
        done = subprocess.run(
            [clang, *clang_options(), "-c", source, "-o", target], capture_output=True, text=True
        )
        sys.stderr.write(done.stderr)
        if done.returncode:
            return f"{source.name} does not compile; they need libbpf-dev and linux-libc-dev"
    return None


if __name__ == "__main__":
    sys.exit((fault := build()) and f"No eBPF programs: {fault}.")
