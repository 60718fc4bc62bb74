"""Writes files, so that a crash leaves the old contents or the new."""

import fcntl
import glob
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


def create(path: Path, content: str | bytes, mode: int) -> bool:
    """Writes a new file and syncs it to disk. Returns False if the file exists already."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    except FileExistsError:
        return False
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(descriptor)
    except OSError:  # On a full disk. A later run would take the part that was written for whole.
        path.unlink()
        raise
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
    _sync_folder(path.parent)


@contextmanager
def replacing(path: Path, mode: int) -> Iterator[BinaryIO]:
    """Yields a temporary file, and renames it over `path` if the block ends without an error.

    Any number of processes may do this to one path at once. The last to finish wins.
    """
    fresh = path.with_name(f".{path.name}.{secrets.token_hex(8)}.new")
    try:
        with os.fdopen(os.open(fresh, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            with suppress(OSError):  # Some file systems have no locks.
                fcntl.flock(file, fcntl.LOCK_EX)  # This tells `remove_abandoned` that we are alive.
            yield file
            file.flush()
            os.fsync(file)
            fresh.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            fresh.unlink()
    _sync_folder(path.parent)


def remove_abandoned(path: Path) -> None:
    """Deletes what processes that died in `replacing` left, for names that begin with `path`'s."""
    for fresh in path.parent.glob(f".{glob.escape(path.name)}.*.new"):
        with (
            suppress(OSError),
            os.fdopen(os.open(fresh, os.O_RDONLY | os.O_NONBLOCK), "rb") as file,
        ):
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            fresh.unlink()


def _sync_folder(path: Path) -> None:
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
