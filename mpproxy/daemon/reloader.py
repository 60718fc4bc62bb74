"""Reloads the configuration on SIGHUP, and its network files when they change.

The workers switch in place, and keep their connections.
"""

import gc
import socket
import time
from collections.abc import Callable, Generator, Iterator
from functools import partial
from itertools import islice
from typing import Any

import structlog

from mpproxy.config.problems import ConfigError, format_place
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.base.memory import Process
from mpproxy.core.senders.identity import SenderProfile
from mpproxy.daemon.child import Child
from mpproxy.daemon.daemon import Daemon
from mpproxy.daemon.network_files import NetworkFileWatcher, with_files_read_again
from mpproxy.runtime import logs
from mpproxy.runtime.config_codec import CONFIG_CODEC, MOST_CONFIG_BYTES, Config
from mpproxy.runtime.sender_classifier import SenderClassifier
from mpproxy.state.regions import ProtectedMemory
from mpproxy.state.shared_value import SharedValue
from mpproxy.system.errors import SetupError
from mpproxy.system.systemd import notify

_LOAD_TIMEOUT_S = 120.0  # For the loader process to read the file.
_APPLY_TIMEOUT_S = 10.0  # For every child to confirm that the new settings are in force.
# This many batches of rows get their new tiers before the workers hear of the reload.
_EARLY_BATCHES = 16
_NO_RESULT = "reading the file crashed or hung; see whether `mpproxy check` does too"

#: The new settings, and the names of those that keep their old values until a restart.
Loaded = tuple[Config, list[str]]

_log = structlog.get_logger()


class Reloader:
    """Runs a reload as a generator, so that the supervisor keeps working between its steps.

    A step yields True if the next can run at once, and False if it is waiting for something.
    """

    def __init__(self, daemon: Daemon, reread: Callable[[Any], Loaded]) -> None:
        """`reread` takes the current settings, and returns new ones or raises `ConfigError`."""
        self._daemon = daemon
        self._reread = reread
        self._files = NetworkFileWatcher()

    def reload(self) -> Iterator[bool]:
        """Yields the steps of one reload. If it fails, the error is logged."""
        notify("RELOADING")
        try:
            config, kept = yield from self._load(self._reread)
            self._daemon.state.config.reload_failed = False
            self._report(config, kept, (yield from self._change(config)))
        except (ValueError, SetupError) as error:
            self._daemon.state.config.reload_failed = True
            _log.error("the reload has failed; the old settings stay", cause=str(error))
        gc.collect()  # An old AS table is large, but too few objects to trigger a collection.
        notify("READY")

    def refresh(self) -> Iterator[bool]:
        """Yields the steps that put changed network files into force. Nothing else is read."""
        if not self._files.has_news(self._daemon.config, time.monotonic()):
            return
        try:
            config, _ = yield from self._load(lambda old: (with_files_read_again(old), []))
            yield from self._change(config)
        except (ValueError, SetupError) as error:
            _log.error("the changed network files are not in use", cause=str(error))
        gc.collect()

    def _load(self, read: Callable[[Any], Loaded]) -> Generator[bool, None, Loaded]:
        """Reads the file in a child, since that can be slow or crash. Raises ValueError."""
        supervisor = self._daemon.supervisor
        result: SharedValue[Loaded | str] = SharedValue(
            ProtectedMemory(), "loaded", Process.LOADER, CONFIG_CODEC, _NO_RESULT, MOST_CONFIG_BYTES
        )
        after_fork = self._daemon.privileged(Process.LOADER)
        supervisor.start(
            loader := Child("loader", partial(self._run_loader, read, result), after_fork)
        )
        yield from _until(lambda: not loader.pid, _LOAD_TIMEOUT_S)
        supervisor.end(loader)
        if isinstance(loaded := result.read(), str):
            raise ValueError(loaded)
        return loaded

    def _run_loader(
        self,
        read: Callable[[Any], Loaded],
        result: SharedValue[Loaded | str],
        channel: socket.socket,
        ready: Callable[[], None],
    ) -> None:
        try:
            result.publish(read(self._daemon.config))
        except ConfigError as error:
            result.publish(str(error))

    def _change(
        self,
        config: Any,
    ) -> Generator[bool, None, bool]:
        """Puts `config` into force. Returns whether every child has confirmed that."""
        daemon = self._daemon
        supervisor = self._daemon.supervisor
        shared = self._daemon.state.config
        old, new = daemon.config.front, config.front
        commit = daemon.dataplane.prepare(config) if daemon.dataplane else None
        batches: Iterator[None] = iter(())
        if daemon.front_end and old and new:
            daemon.front_end.credentials.apply_config(new)
            batches = self._carry_rows_over(old, new)
            if daemon.health and _health_settings(new) != _health_settings(old):
                supervisor.end(daemon.health)
        if commit and commit() and daemon.engine:
            # The engine's kernel state stays in place until its replacement starts.
            supervisor.end(daemon.engine)
        for _ in islice(batches, _EARLY_BATCHES):
            pass

        shared.publish(config)
        logs.configure(config.log)
        waiting = supervisor.expect_reload()
        daemon.state.wakeups.wake_all()
        yield from (True for _ in batches)
        yield from _until(lambda: all(child.ready for child in waiting), _APPLY_TIMEOUT_S)
        return all(child.ready for child in waiting)

    def _report(self, config: Config, kept: list[str], is_confirmed: bool) -> None:
        shared = self._daemon.state.config
        for place, message in config.warnings():
            _log.warning(message, setting=format_place(place))
        if kept:
            _log.warning("these settings stay as they were until a restart", settings=kept)
        if shared.reload_failed or not is_confirmed:
            shared.reload_failed = True
            remedy = "let the daemon's user read each file and reload, or else restart"
            _log.error("the reload has not reached every process", remedy=remedy)
        else:
            _log.info("reloaded")

    def _carry_rows_over(self, old: MboxConfig, new: MboxConfig) -> Iterator[None]:
        """Adapts the sender table to the new sites and tiers.

        Tiers are renumbered at once. The returned iterator does the slow part, which is to look up
        each address again, one batch at a time.
        """
        allocator = self._daemon.row_allocator
        classifiers = {}
        old_sites = {site.host: site for site in old.sites}
        for site in new.sites:
            before = old_sites.get(site.host)
            if not before:
                self._daemon.state.request_counters.clear(new.numbering.scopes[site.host])
            tiers = {name: place for place, name in enumerate(site.premium, 1)}
            for name, scope in new.numbering.scopes_of(site).items():
                if not before or name not in old.numbering.scopes:
                    allocator.clear_site(scope)
                    continue
                if list(before.premium) != list(tiers):
                    renumbered = [0, *(tiers.get(name, 0) for name in before.premium)]
                    allocator.renumber_tiers(scope, renumbered)
                if before.premium != site.premium or new.asn_file or old.asn_file:
                    classifiers[scope] = SenderClassifier(new, site)

        def profile_of(site: int, packed: bytes) -> SenderProfile | None:
            return classifiers[site].ignoring_blocks(packed) if site in classifiers else None

        return allocator.reclassify(profile_of) if classifiers else iter(())


def _until(condition: Callable[[], bool], most_s: float) -> Iterator[bool]:
    """Yields False until the condition holds, or `most_s` has passed."""
    deadline = time.monotonic() + most_s
    while not condition() and time.monotonic() < deadline:
        yield False


def _health_settings(config: MboxConfig) -> object:
    """Returns the settings that the health process reads only when it starts."""
    members = config.multipath.mboxes.values() if config.multipath else ()
    return config.secrets, [member.health for member in members]
