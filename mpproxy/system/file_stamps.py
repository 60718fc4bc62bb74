"""Tells whether a file has changed."""

from pathlib import Path

Stamp = tuple[int, ...]


def stamp_of(path: Path) -> Stamp:
    """Returns the file's inode, change time and size, or () if it cannot be found."""
    try:
        status = path.stat()  # Follows symbolic links, which certbot repoints on renewal.
    except (OSError, ValueError):
        return ()
    return status.st_ino, status.st_ctime_ns, status.st_size
