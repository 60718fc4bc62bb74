"""Says whether one of the compiled extensions, which are all optional, can be used."""

import os
from importlib import import_module

ARE_OFF = os.environ.get("MPPROXY_NO_EXTENSIONS", "") not in ("", "0")


def can_load(extension: str) -> bool:
    """False if it was not built, if its library is missing, or if extensions are turned off."""
    if ARE_OFF:
        return False
    try:
        import_module(extension)
    except ImportError:
        return False
    return True
