"""Notices that a `network_file` has changed, and reads it again."""

from pathlib import Path

import structlog

from mpproxy.config.network_files import NetworkFile
from mpproxy.runtime.config_codec import Config
from mpproxy.system.file_stamps import Stamp, stamp_of

_LOOK_GAP_S = 0.5

_log = structlog.get_logger()


class NetworkFileWatcher:
    """Runs in the supervisor, and only looks at the files' stamps."""

    def __init__(self) -> None:
        self._look_at = 0.0
        self._config: Config | None = None
        self._files: list[NetworkFile] = []
        self._changed: dict[Path, Stamp] = {}  # As of the last look.
        self._reported: dict[Path, Stamp] = {}

    def has_news(self, config: Config, now: float) -> bool:
        """True once for each change, when the files have stayed the same between two looks."""
        if now < self._look_at:
            return False
        self._look_at = now + _LOOK_GAP_S
        if config is not self._config:
            self._config, self._files, self._reported = config, _files_in(config), {}
        stamps = {path: stamp_of(path) for path in {file.path for file in self._files}}
        before = self._changed
        self._changed = {f.path: stamps[f.path] for f in self._files if stamps[f.path] != f.stamp}
        if not self._changed or self._changed != before or self._changed == self._reported:
            return False
        self._reported = self._changed
        return True


def with_files_read_again(config: Config) -> Config:
    """Changes `config` in place, so it is for the loader process, which has its own copy."""
    for file in _files_in(config):
        if stamp_of(file.path) != file.stamp:
            try:
                file.read_again()
                _log.info("a changed file is in use", file=str(file))
            except ValueError as error:
                _log.error("a changed file is no good; the old one stays", cause=str(error))
    return config


def _files_in(config: Config) -> list[NetworkFile]:
    matches = config.front.matches() if config.front else ()
    # Many matches may share one file's object.
    return list({id(file): file for _, match in matches for file in match.network_file}.values())
