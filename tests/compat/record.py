"""Writes a release's fixtures and the snapshot of its surface, by running the release's own code.

    git worktree add ../released NAME && (cd ../released && make test)
    ../released/.venv/bin/python tests/compat/record.py NAME ../released

Before that, make releases/NAME/files, and copy into it from the last release the files that are
written by hand: defaults-*.yaml, every-*.yaml and *.txt. Add the new settings to every-*.yaml;
the script names any that no file uses. It needs curl, redis-server and network namespaces.

It ends by running these tests against the release itself, which must pass them. Commit the folder
and never record it again: a test that fails later has found a break, to be mended in the product.
"""

import importlib.util
import os
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent


def main(name, checkout):
    # `mpproxy` and `tests.support` come from the release, here and in each daemon.
    checkout = Path(checkout).resolve()
    sys.path[:1] = str(checkout), str(HERE.parents[1])
    sys.dont_write_bytecode = True
    os.environ |= {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": "1"}
    os.chdir(checkout)
    importlib.import_module("tests.compat").__path__ = [str(HERE)]
    if (stand_in := HERE / "releases" / name / "internals.py").exists():
        spec = importlib.util.spec_from_file_location("tests.compat.internals", stand_in)
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[spec.name])

    import pytest

    from tests.compat.writers import write_all

    write_all(name)
    isolated = "-c", os.devnull, f"--confcutdir={HERE}", f"--rootdir={HERE}"
    options = "-q", "--import-mode=importlib", "-p", "no:cacheprovider", "-k", name
    return pytest.main([*isolated, *options, "-p", "no:asyncio", str(HERE)])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) == 3 else __doc__)
