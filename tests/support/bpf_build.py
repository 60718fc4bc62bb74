"""Compiles C that includes the sources in kernel/, with the options of the real build."""

import runpy
import subprocess

from tests.support.files import ROOT
from tests.support.skips import skip_unless_root

KERNEL = ROOT / "kernel"
_BUILD = runpy.run_path(str(KERNEL / "build.py"))


def compile_bpf(source, target):
    if not (clang := _BUILD["find_clang"]()):
        skip_unless_root("clang 18 or later is not installed")
    options = *_BUILD["clang_options"](), "-I", KERNEL, "-c", "-x", "c", "-", "-o", target
    done = subprocess.run([clang, *options], input=source, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return target
