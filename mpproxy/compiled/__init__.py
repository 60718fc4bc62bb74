"""The request path as machine code, which mypyc makes from the same Python source.

`scripts/compile-request-path` puts the extensions in this folder, with a digest of their source.
They are used only by `mpproxy mbox`, and only while that digest holds. So after an edit, or where
there was no compiler, the source itself runs, and does the same more slowly.
"""

import hashlib
import sys
from collections.abc import Sequence
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path

from mpproxy.system import extensions

FOLDER = Path(__file__).parent
DIGEST_FILE = FOLDER / f"source{EXTENSION_SUFFIXES[0]}.sha256"

_PACKAGE = FOLDER.parent
_LIST_FILE = FOLDER / "modules.txt"


def sources() -> dict[str, Path]:
    """Returns the modules that are compiled, each with its file."""
    patterns = [line.partition("#")[0].strip() for line in _LIST_FILE.read_text().splitlines()]
    paths = sorted(path for each in patterns if each for path in _PACKAGE.glob(f"{each}.py"))
    return {
        ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts): path
        for path in paths
        if path.stem != "__init__"
    }


def source_digest() -> str:
    digest = hashlib.sha256()
    for name, path in sources().items():
        digest.update(b"%b\0%b\0" % (name.encode(), path.read_bytes()))
    return digest.hexdigest()


def extension_of(module: str) -> Path:
    return FOLDER / f"{module}{EXTENSION_SUFFIXES[0]}"


def is_up_to_date() -> bool:
    return DIGEST_FILE.exists() and DIGEST_FILE.read_text() == source_digest()


def is_usable() -> bool:
    return not extensions.ARE_OFF and is_up_to_date()


def use() -> None:
    """Has imports find the compiled modules. They call each other directly: it is all or none."""
    if is_usable() and sys.modules.keys().isdisjoint(modules := sources()):
        sys.meta_path.insert(0, _Finder(frozenset(modules)))


def is_in_use() -> bool:
    return any(isinstance(finder, _Finder) for finder in sys.meta_path)


class _Finder:
    def __init__(self, modules: frozenset[str]) -> None:
        self._modules = modules

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        return spec_from_file_location(name, extension_of(name)) if name in self._modules else None
