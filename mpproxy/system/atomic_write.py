"""Writes files, so that a crash leaves the old contents or the new."""

import os
from pathlib import Path


def create(path: Path, content: str | bytes, mode: int) -> bool:
    """Writes a new file and syncs it to disk. Returns False if the file exists already."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    except FileExistsError:
        return False
    with os.fdopen(descriptor, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(descriptor)
    return True


def replace(path: Path, content: str | bytes, mode: int) -> None:
    """Writes a file atomically, by renaming a temporary file over it."""
    fresh = path.with_name(f".{path.name}.new")
    fresh.unlink(missing_ok=True)
    try:
        create(fresh, content, mode)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    fresh.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
