"""Something that is read from files, and read again when they change."""

from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

import structlog

_T = TypeVar("_T")

_log = structlog.get_logger()


class WatchedFile(Generic[_T]):
    """`read` raises ValueError if the files are no good."""

    def __init__(self, read: Callable[..., _T], *paths: Path) -> None:
        self._read, self._paths = read, paths
        self._stamp, self._is_doubted = self._look(), False
        self.value = read(*paths)

    def refresh(self) -> bool:
        """True if the value is new. One bad reading may be a change that is half written."""
        if (stamp := self._look()) == self._stamp:
            return False
        try:
            self.value = self._read(*self._paths)
        except ValueError as error:
            if self._is_doubted:
                self._stamp = stamp
                _log.error("a changed file is no good; the old one stays", cause=str(error))
            self._is_doubted = not self._is_doubted
            return False
        self._stamp, self._is_doubted = stamp, False
        _log.info("a changed file is in use", file=str(self._paths[0]))
        return True

    def _look(self) -> list[tuple[int, ...]]:
        stamps: list[tuple[int, ...]] = []
        for path in self._paths:
            try:
                status = path.stat()  # Through the links that certbot moves.
            except OSError:
                return []
            stamps.append((status.st_ino, status.st_ctime_ns, status.st_size))
        return stamps
