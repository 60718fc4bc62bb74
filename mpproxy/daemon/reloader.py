"""SIGHUP. The file is read in a process of its own, and then all change over in place."""

import os
import pickle
import socket
import time
from collections.abc import Callable, Iterator
from typing import IO, Any

import structlog

from mpproxy.config.problems import ConfigError, format_place
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.senders.identity import SenderProfile
from mpproxy.daemon.daemon import Config, Daemon
from mpproxy.daemon.supervisor import Child
from mpproxy.runtime import logs
from mpproxy.runtime.sender_classifier import SenderClassifier
from mpproxy.system.errors import SetupError
from mpproxy.system.systemd import notify

_LOADING_S, _CHANGING_S = 120.0, 10.0
_PROMPT_STEPS = 16  # Rows in so many steps have their new tiers before any worker looks for them.

#: From the settings in force to the next, and the names of those that it has kept as they were.
Reread = Callable[[Any], tuple[Config, list[str]]]

_log = structlog.get_logger()


class Reloader:
    def __init__(self, daemon: Daemon, reread: Reread) -> None:
        self._daemon, self._reread = daemon, reread

    def reload(self) -> Iterator[bool]:
        """The supervisor takes a step at each turn, and at once after one that gives True."""
        notify("RELOADING")
        daemon = self._daemon
        with os.fdopen(os.memfd_create("settings"), "w+b") as file:
            loader = Child(
                "loader", lambda channel, _: self._load(file, channel), daemon.close_ports
            )
            daemon.supervisor.start(loader)
            yield from _until(lambda: not loader.pid, _LOADING_S)
            daemon.supervisor.end(loader)
            file.seek(0)
            try:
                outcome = pickle.load(file)
            except (EOFError, pickle.UnpicklingError):
                outcome = "reading the file crashed or hung; see whether `mpproxy check` does too"
        try:
            if isinstance(outcome, str):
                raise ValueError(outcome)
            yield from self._change(*outcome)
        except (ValueError, SetupError) as error:
            daemon.shared.reload_failed[0] = True
            _log.error("the reload has failed; the old settings stay", cause=str(error))
        notify("READY")

    def _load(self, file: IO[bytes], channel: socket.socket) -> None:
        try:
            outcome: object = self._reread(self._daemon.config)
        except ConfigError as error:
            outcome = str(error)
        pickle.dump(outcome, file)
        file.flush()

    def _change(self, config: Config, kept: list[str]) -> Iterator[bool]:
        daemon, supervisor, before = self._daemon, self._daemon.supervisor, self._daemon.config
        commit = daemon.tunnels.prepare(config) if daemon.tunnels else None
        regarding: Iterator[None] = iter(())
        if daemon.common and config.front and before.front:
            daemon.common.apply_config(config.front)
            regarding = self._carry_rows_over(before.front, config.front)
            if daemon.health and _health(config.front) != _health(before.front):
                supervisor.end(daemon.health)
        if commit and commit() and daemon.engine:
            supervisor.end(daemon.engine)  # As after a crash, the kernel carries on meanwhile.
        for _ in zip(range(_PROMPT_STEPS), regarding, strict=False):
            pass
        daemon.config, daemon.shared.reload_failed[0] = config, False
        daemon.shared.settings.publish(config)
        daemon.shared.settings.skip()
        logs.configure(config.log)
        waiting = supervisor.expect_news()
        if daemon.common:
            daemon.common.wake_all()
        yield from (True for _ in regarding)
        yield from _until(lambda: all(child.ready for child in waiting), _CHANGING_S)
        for place, message in config.warnings():
            _log.warning(message, setting=format_place(place))
        if kept:
            _log.warning("these settings stay as they were until a restart", settings=kept)
        if daemon.shared.reload_failed[0] or not all(child.ready for child in waiting):
            daemon.shared.reload_failed[0] = True
            remedy = "let the daemon's user read each file and reload, or else restart"
            _log.error("the reload has not reached every process", remedy=remedy)
        else:
            _log.info("reloaded")

    def _carry_rows_over(self, old: MboxConfig, new: MboxConfig) -> Iterator[None]:
        owner, regarded = self._daemon.owner, {}
        for number, site in new.numbered.items():
            if not (before := old.numbered.get(number)):
                owner.clear_site(number)
                assert self._daemon.common
                self._daemon.common.tallies.clear(number)
                continue
            numbers = {name: place for place, name in enumerate(site.premium, 1)}
            if list(before.premium) != list(numbers):
                owner.renumber_tiers(
                    number, [0, *(numbers.get(name, 0) for name in before.premium)]
                )
            if before.premium != site.premium or new.asn_file or old.asn_file:
                regarded[number] = SenderClassifier(new, site)

        def profile_of(site: int, packed: bytes) -> SenderProfile | None:
            return regarded[site].ignoring_blocks(packed) if site in regarded else None

        return owner.reclassify(profile_of) if regarded else iter(())


def _until(condition: Callable[[], bool], most_s: float) -> Iterator[bool]:
    deadline = time.monotonic() + most_s
    while not condition() and time.monotonic() < deadline:
        yield False


def _health(config: MboxConfig) -> object:
    members = config.multipath.mboxes.values() if config.multipath else ()
    return config.secrets, [member.health for member in members]
