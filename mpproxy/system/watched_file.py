"""A value that is read from files, and read again when they change."""

from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

import structlog

from mpproxy.system.file_stamps import Stamp, stamp_of

_T = TypeVar("_T")

_log = structlog.get_logger()


class WatchedFile(Generic[_T]):
    """Holds `value`, the result of `read(*paths)`. `read` raises ValueError for invalid files."""

    def __init__(self, read: Callable[..., _T], *paths: Path) -> None:
        self._read = read
        self._paths = paths
        self._stamp = self._current_stamp()
        self._failed_once = False
        self.value = read(*paths)

    def refresh(self) -> bool:
        """Reads the files again if they have changed. Returns True if `value` is new.

        Invalid files leave the old value in place. The error is logged only on the second failure
        in a row, since the first may have caught a file half written.
        """
        if (stamp := self._current_stamp()) == self._stamp:
            return False
        try:
            self.value = self._read(*self._paths)
        except ValueError as error:
            if self._failed_once:
                self._stamp = stamp
                _log.error("a changed file is no good; the old one stays", cause=str(error))
            self._failed_once = not self._failed_once
            return False
        self._stamp = stamp
        self._failed_once = False
        _log.info("a changed file is in use", file=str(self._paths[0]))
        return True

    def _current_stamp(self) -> list[Stamp]:
        return [stamp_of(path) for path in self._paths]
