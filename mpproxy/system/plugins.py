"""Loads a class that an operator wrote."""

import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any


def load_class(reference: str, path: Path | None, source: bytes) -> Any:
    """Returns the class that `reference` names.

    `module:Class` is imported. For `file.py:Class`, which has a `path`, `source` is run as the
    module and the file is not read.
    """
    module_name, _, name = reference.rpartition(":")
    if not path:
        return getattr(importlib.import_module(module_name), name)
    module = ModuleType(f"own_policy_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(source, path, "exec"), module.__dict__)
    return getattr(module, name)
