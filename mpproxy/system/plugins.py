"""Loads a class that an operator wrote."""

import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any


def load_class(reference: str, path: Path | None, source: bytes) -> Any:
    """Finds `module:Class` by import, or with a path, `file.py:Class` by running `source`."""
    module_name, _, name = reference.rpartition(":")
    if not path:
        return getattr(importlib.import_module(module_name), name)
    module = ModuleType(f"own_policy_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(source, path, "exec"), module.__dict__)
    return getattr(module, name)
