"""`make fuzz`: atheris against each parser in turn. It stops at the first finding."""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import atheris


def fuzz(name, seconds, folder):
    with atheris.instrument_imports(include=["mpproxy"]):
        from tests.fuzz.targets import targets
    target = targets(folder)[name]
    (corpus := folder / name).mkdir()
    for number, seed in enumerate(target.seeds):
        (corpus / str(number)).write_bytes(seed)

    def try_one(data):
        with suppress(target.error):
            target.parse(data)

    limits = [f"-max_total_time={seconds}", "-timeout=5", "-verbosity=0", "-print_final_stats=1"]
    atheris.Setup([name, str(corpus), f"-artifact_prefix=crash-{name}-", *limits], try_one)
    atheris.Fuzz()


def main(seconds, *names):
    from tests.fuzz.targets import targets

    with TemporaryDirectory() as folder:
        for name in names or targets(Path(folder)):
            print(f"Fuzzing {name}", file=sys.stderr)
            command = sys.executable, "-m", __spec__.name, seconds, name
            if subprocess.run(command, env=os.environ | {"FUZZ_FOLDER": folder}).returncode:
                sys.exit(f"Mend it, and add the input to tests/fuzz/test_findings.py as {name}'s.")


if __name__ == "__main__":
    if "FUZZ_FOLDER" in os.environ:
        fuzz(sys.argv[2], sys.argv[1], Path(os.environ["FUZZ_FOLDER"]))
    else:
        main(*sys.argv[1:])
