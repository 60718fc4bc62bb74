"""Reloads the configuration on SIGHUP, and its network files when they change.

The workers switch in place, and keep their connections. If any process cannot, all go back.
"""

import gc
import socket
import time
from collections.abc import Callable, Generator, Iterator
from functools import partial
from itertools import islice
from typing import Any, BinaryIO, NamedTuple, TypeVar

import structlog

from mpproxy.config.problems import format_place
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.base.memory import Process
from mpproxy.daemon.child import Child
from mpproxy.daemon.daemon import Daemon
from mpproxy.daemon.network_files import NetworkFileWatcher, with_files_read_again
from mpproxy.daemon.row_changes import clear_new_sites, update_tiers
from mpproxy.runtime import logs
from mpproxy.runtime.config_codec import Config
from mpproxy.runtime.config_mailbox import sealed_file_of, value_in
from mpproxy.runtime.config_watcher import cause_of
from mpproxy.runtime.steps import Steps
from mpproxy.system.systemd import notify

_T = TypeVar("_T")
_LOAD_TIMEOUT_S = 120.0  # For the loader process to read the file.
_APPLY_TIMEOUT_S = 60.0  # For every child to confirm that the new settings are in force.
# This many batches of rows get their new tiers before the workers hear of the reload.
_EARLY_BATCHES = 256
_NO_RESULT = "reading the file crashed or hung; see whether `mpproxy check` does too"

_log = structlog.get_logger()


class Loaded(NamedTuple):
    """What the loader process has read."""

    config: Config
    kept: list[str]  # The settings that keep their old values until a restart.
    warnings: list[tuple[str, str]]  # Each one's setting and message.


class Reloader:
    """Runs a reload as a generator, so that the supervisor keeps working between its steps.

    A step yields True if the next can run at once, and False if it is waiting for something.
    """

    def __init__(self, daemon: Daemon, reread: Callable[[Any], tuple[Config, list[str]]]) -> None:
        """`reread` takes the current settings, and returns new ones and the names of those kept."""
        self._daemon = daemon
        self._shared = daemon.state.config
        self._reread = reread
        self._files = NetworkFileWatcher()
        self._failure = ""  # Of the last reload. A changed network file does not mend that.

    def reload(self) -> Iterator[bool]:
        """Yields the steps of one reload. Whatever goes wrong is logged, and not raised."""
        notify("RELOADING")
        try:
            loaded = yield from self._put_in_force(self._read_everything)
        except Exception as error:
            self._shared.reload_failure = self._failure = cause_of(error)
            _log.error("the reload has failed; the old settings stay", cause=self._failure)
        else:
            self._failure = ""
            for setting, message in loaded.warnings:
                _log.warning(message, setting=setting)
                yield True
            if kept := loaded.kept:
                _log.warning("these settings stay as they were until a restart", settings=kept)
            _log.info("reloaded")
        gc.collect()  # Old tables are large, but too few objects to trigger a collection.
        notify("READY")

    def refresh(self) -> Iterator[bool]:
        """Yields the steps that put changed network files into force. Nothing else is read."""
        try:
            if not self._files.has_news(self._daemon.config, time.monotonic()):
                return
            yield from self._put_in_force(lambda old: Loaded(with_files_read_again(old), [], []))
            self._shared.reload_failure = self._failure
        except Exception as error:
            event = "the changed network files are not in use"
            self._shared.reload_failure = self._failure or f"{event}: {cause_of(error)}"
            _log.error(event, cause=cause_of(error))
        gc.collect()

    def _read_everything(self, old: Config) -> Loaded:
        config, kept = self._reread(old)
        return Loaded(config, kept, [(format_place(at), text) for at, text in config.warnings()])

    def _put_in_force(self, read: Callable[[Any], Loaded]) -> Generator[bool, None, Loaded]:
        """Raises whatever goes wrong, once the old settings are back."""
        old = self._daemon.config
        with (yield from self._load(read)) as file, self._shared.file_in_force() as old_file:
            if isinstance(value := (yield from _busy(value_in(file))), str):
                raise ValueError(value)
            loaded = Loaded(*value)
            commit = yield from self._prepare(loaded.config)
            try:
                yield from self._switch(old, loaded.config, file, commit)
            except Exception:
                yield from self._go_back(loaded.config, old, old_file)
                raise
        return loaded

    def _load(self, read: Callable[[Any], Loaded]) -> Generator[bool, None, BinaryIO]:
        """Reads the files in a child, since that can be slow or crash."""
        supervisor = self._daemon.supervisor
        after_fork = self._daemon.privileged(Process.LOADER)
        supervisor.start(loader := Child("loader", partial(self._run_loader, read), after_fork))
        yield from _until(lambda: not loader.pid, _LOAD_TIMEOUT_S)
        supervisor.end(loader)
        try:
            file = self._shared.loaded.peek()
        finally:
            self._shared.loaded.clear()
        if not file:
            raise ValueError(_NO_RESULT)
        return file

    def _run_loader(
        self, read: Callable[[Any], Loaded], channel: socket.socket, ready: Callable[[], None]
    ) -> None:
        try:
            file = sealed_file_of(tuple(read(self._daemon.config)))
        except BaseException as error:  # An operator's policy may raise anything as it loads.
            file = sealed_file_of(cause_of(error))
        self._shared.loaded.put(file)

    def _prepare(self, config: Any) -> Generator[bool, None, Callable[[], bool] | None]:
        """Does what may refuse the settings. Returns the dataplane's function to commit them."""
        daemon = self._daemon
        commit = daemon.dataplane.prepare(config) if daemon.dataplane else None
        if daemon.front_end:
            credentials = daemon.front_end.credentials
            credentials.use((yield from _busy(credentials.read(config.front))))
        return commit

    def _switch(
        self, old: Config, new: Config, file: BinaryIO, commit: Callable[[], bool] | None
    ) -> Iterator[bool]:
        """Has every process apply `new`. Raises ValueError if one does not."""
        daemon = self._daemon
        supervisor = daemon.supervisor
        batches: Iterator[None] = iter(())
        if old.front and new.front:
            counters, allocator = daemon.state.request_counters, daemon.row_allocator
            yield from _busy(clear_new_sites(allocator, counters, old.front, new.front))
            batches = yield from _busy(update_tiers(allocator, old.front, new.front))
            yield from (True for _ in islice(batches, _EARLY_BATCHES))
            if daemon.health and _health_settings(new.front) != _health_settings(old.front):
                supervisor.end(daemon.health)
        if commit and commit() and daemon.engine:
            # The engine's kernel state stays in place until its replacement starts.
            supervisor.end(daemon.engine)

        self._shared.reload_failure = ""
        waiting = supervisor.expect_reload()
        self._shared.publish(new, file)
        logs.configure(new.log)
        daemon.state.wakeups.wake_all()
        yield from (True for _ in batches)
        yield from _until(lambda: all(child.ready for child in waiting), _APPLY_TIMEOUT_S)
        if cause := self._shared.reload_failure:
            raise ValueError(cause)
        if late := [child.name for child in waiting if not child.ready]:
            raise ValueError(f"these processes did not take the settings: {', '.join(late)}")

    def _go_back(self, failed: Config, old: Config, old_file: BinaryIO) -> Iterator[bool]:
        try:
            yield from self._switch(failed, old, old_file, (yield from self._prepare(old)))
        except Exception as error:
            # A process that failed with both settings has kept the old ones all along.
            remedy = "let the daemon's user read each file and reload, or else restart"
            _log.error("going back has failed too", cause=cause_of(error), remedy=remedy)


def _busy(steps: Steps[_T]) -> Generator[bool, None, _T]:
    """Yields True for each of the steps, and returns their result."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: _T = end.value
            return result
        yield True


def _until(condition: Callable[[], bool], most_s: float) -> Iterator[bool]:
    """Yields False until the condition holds, or `most_s` has passed."""
    deadline = time.monotonic() + most_s
    while not condition() and time.monotonic() < deadline:
        yield False


def _health_settings(config: MboxConfig) -> object:
    """Returns the settings that the health process reads only when it starts."""
    members = config.multipath.mboxes.values() if config.multipath else ()
    return config.secrets, [member.health for member in members]
