"""The filtering point: hears from the CHM which ports are the secret, and has the router obey."""

import os
import select
import signal
import socket
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from ipaddress import ip_address

import structlog

from mpproxy.config.schema.filter import FilterConfig
from mpproxy.core.base.keys import FilterKeys
from mpproxy.core.base.verdicts import Malformed, Refusal
from mpproxy.core.tunnel.port_announcements import (
    RECEIPT,
    Announcement,
    AnnouncementReceiver,
    Pairs,
)
from mpproxy.core.tunnel.port_rotation import RotationState
from mpproxy.dataplane.filter import acl, router_syntax
from mpproxy.dataplane.port_store import read_state, write_state
from mpproxy.system import programs
from mpproxy.system.atomic_write import replace
from mpproxy.system.errors import SetupError

_TURN_DATAGRAMS = 1024
_RETRY_S = 2.0
_REPORT_GAP_S = 5.0

_log = structlog.get_logger()


def run_filter(config: FilterConfig, ready: Callable[[], None]) -> None:
    """Runs until SIGTERM or SIGINT. It takes its rule out of this machine's nftables as it ends."""
    with ExitStack() as stack:
        point = _Filter(stack, config)
        ready()
        point.run()


class _Filter:
    def __init__(self, stack: ExitStack, config: FilterConfig) -> None:
        self._config, self._keys = config, FilterKeys(config.key_file.value)
        self._announcements = AnnouncementReceiver(self._keys.announcement)
        self._family = socket.AF_INET if config.chm.version == 4 else socket.AF_INET6
        self._listener = stack.enter_context(self._socket())
        try:
            self._listener.bind(("", config.port))
        except OSError as error:
            raise SetupError(
                f"cannot listen on udp/{config.port}: {error.strerror}; stop the other filter, "
                "or set another port here and in the CHM's filter.points"
            ) from None
        self._stopping = False
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if signal.getsignal(number) is not signal.SIG_IGN:
                signal.signal(number, self._on_signal)
        self._open: set[int] = set()
        self._refused: Counter[Refusal] = Counter()
        self._retry_at, self._heard_at = 0.0, time.monotonic()
        self._is_silent = False
        self._trouble = ""
        if not config.output_file:
            table = f"table inet {router_syntax.name_of(acl.entries(config, Pairs()))}"
            self._nft("list tables")  # Without the privilege, it is better to fail now.
            stack.callback(self._nft, f"add {table}\ndelete {table}")
        # With no state, it filters nothing until it is told: a guess could cut the site off.
        if state := read_state(config.state_file, self._keys):
            self._apply(state.pairs)

    def run(self) -> None:
        _log.info("filter ready", chm=str(self._config.chm), port=self._config.port)
        report_at = time.monotonic() + _REPORT_GAP_S
        while not self._stopping:
            if select.select([self._listener], [], [], 0.2)[0] and (news := self._latest()):
                self._obey(news)
            if time.monotonic() >= report_at:
                report_at = time.monotonic() + _REPORT_GAP_S
                self._report()

    def _latest(self) -> Announcement | None:
        news = None
        with suppress(BlockingIOError):
            for _ in range(_TURN_DATAGRAMS):
                try:
                    news = (
                        self._announcements.hear(self._listener.recv(256), time.monotonic_ns())
                        or news
                    )
                except Malformed as error:
                    self._refused[error.reason] += 1
        return news

    def _obey(self, news: Announcement) -> None:
        self._heard_at = time.monotonic()
        if self._is_silent:
            self._is_silent = False
            _log.info("the CHM is heard again")
        if self._heard_at < self._retry_at:
            return
        try:
            if {*news.pairs} != self._open:
                self._apply(news.pairs)
            self._send_receipts(news)
            self._trouble = ""
        except SetupError as error:
            self._retry_at = time.monotonic() + _RETRY_S
            if str(error) != self._trouble:
                self._trouble = str(error)
                _log.error("the filter cannot follow the CHM", cause=self._trouble)

    def _apply(self, pairs: Pairs) -> None:
        config = self._config
        write_state(
            config.state_file, self._keys, RotationState(pairs=pairs, since_ns=time.time_ns())
        )
        text = router_syntax.render(config.format, acl.entries(config, pairs))
        if not config.output_file:
            self._nft(text)
        else:
            try:
                replace(config.output_file, text, 0o640)
            except OSError as error:
                raise SetupError(f"cannot write {config.output_file}: {error.strerror}") from None
            with suppress(OSError):  # BIRD, for one, reads it as the user that owns its folder.
                os.chown(config.output_file, -1, config.output_file.parent.stat().st_gid)
            programs.run(*config.command)
        self._open = {*pairs}
        _log.info("the rule is in force", open_pairs=len(self._open))

    def _send_receipts(self, news: Announcement) -> None:
        """On the secret ports themselves, so that they need no hole in the rule."""
        receipt, own = news.encode(RECEIPT, self._keys.receipt), str(ip_address(news.recipient))
        failures = []
        for ports in map(self._keys.ports, self._open):
            try:
                with self._socket() as sender:
                    sender.bind((own, ports.mbox))  # It fails for what was meant for another.
                    sender.sendto(receipt, (str(self._config.chm), ports.chm))
            except OSError as error:
                failures.append(error.strerror)
        if len(failures) == len(self._open):
            raise SetupError(
                f"cannot answer from {own}: {failures[0]}; the CHM's filter.points must have an "
                "address of this machine"
            )

    def _report(self) -> None:
        has_other_key = Refusal.FORGED in self._refused
        if self._refused:
            _log.warning("announcements refused", **{str(r): n for r, n in self._refused.items()})
            self._refused.clear()
        if not self._is_silent and time.monotonic() - self._heard_at >= _REPORT_GAP_S:
            self._is_silent = True
            if has_other_key:
                _log.error(
                    "wrong key: announcements come, but under another key",
                    remedy="give key_file what `mpproxy filter key` prints at the victim",
                )
            else:
                _log.error(
                    "the CHM is silent: no announcement comes",
                    remedy="check that it runs, and has this machine under filter.points. If it "
                    "no longer has `filter`, stop this one, or the site stays cut off",
                )

    def _socket(self) -> socket.socket:
        return socket.socket(self._family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)

    def _nft(self, script: str) -> None:
        programs.run("nft", "--file", "-", package="nftables", stdin=script + "\n")

    def _on_signal(self, number: int, frame: object) -> None:
        self._stopping = True
