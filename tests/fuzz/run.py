"""`make fuzz`: atheris against each parser in turn. It stops at the first finding.

Targets that run compiled code get a copy of the package whose extensions clang has built with
AddressSanitizer, and with the counters by which libFuzzer finds new paths.
"""

import os
import runpy
import shutil
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import atheris

ROOT = Path(__file__).parents[2]


def fuzz(name, seconds, folder):
    with atheris.instrument_imports(include=["mpproxy"]):
        from tests.fuzz.targets import targets
    target = targets(folder)[name]
    if target.is_compiled:
        assert Path(sys.modules["mpproxy"].__file__).is_relative_to(folder), "it is not sanitized"
    (corpus := folder / name).mkdir()
    for number, seed in enumerate(target.seeds):
        (corpus / str(number)).write_bytes(seed)

    def try_one(data):
        with suppress(target.error):
            target.parse(data)

    limits = [f"-max_total_time={seconds}", "-timeout=5", "-verbosity=0", "-print_final_stats=1"]
    atheris.Setup([name, str(corpus), f"-artifact_prefix=crash-{name}-", *limits], try_one)
    atheris.Fuzz()


@cache
def sanitized(folder):
    """Builds the copy, and returns the environment in which Python uses it."""
    if not (clang := runpy.run_path(str(ROOT / "kernel" / "build.py"))["find_clang"]()):
        sys.exit("Fuzzing compiled code needs clang 18 or later.")
    copy = folder / "sanitized"
    for part in ("mpproxy", "scripts"):
        shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("*.so"))
    # The sanitizer's own library comes with atheris, so the linker is not asked for it.
    tools = {"CC": f"{clang} -fsanitize=address,fuzzer-no-link", "LDSHARED": f"{clang} -shared"}
    build = sys.executable, copy / "scripts" / "build-extensions"
    subprocess.run(build, env=os.environ | tools | {"CFLAGS": "-O1 -g"}, check=True)
    return {
        "PYTHONPATH": f"{copy}:{ROOT}",
        "PYTHONSAFEPATH": "1",  # Or the package in the current folder would come first.
        "PYTHONMALLOC": "malloc",  # Python's own allocator would hide the end of each object.
        "LD_PRELOAD": str(Path(atheris.path(), "asan_with_fuzzer.so")),
        # Python leaves much unfreed at its exit, and a stack for each allocation is slow to record.
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:quarantine_size_mb=16",
    }


def main(seconds, *names):
    from tests.fuzz.targets import targets

    with TemporaryDirectory() as folder:
        every = targets(Path(folder))
        for name in names or every:
            print(f"Fuzzing {name}", file=sys.stderr)
            environment = os.environ | {"FUZZ_FOLDER": folder}
            if every[name].is_compiled:
                environment |= sanitized(Path(folder))
            command = sys.executable, "-m", __spec__.name, seconds, name
            if subprocess.run(command, env=environment).returncode:
                sys.exit(f"Mend it, and add the input to tests/fuzz/test_findings.py as {name}'s.")


if __name__ == "__main__":
    if "FUZZ_FOLDER" in os.environ:
        fuzz(sys.argv[2], sys.argv[1], Path(os.environ["FUZZ_FOLDER"]))
    else:
        main(*sys.argv[1:])
