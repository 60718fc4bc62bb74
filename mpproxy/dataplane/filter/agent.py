"""The filter's agent: receives the CHM's port announcements, and updates the router's ACL."""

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
from mpproxy.dataplane.filter.installers import NftablesTable, OutputFile
from mpproxy.dataplane.port_store import read_state, write_state
from mpproxy.dataplane.reconciler import Reconciler
from mpproxy.system.errors import SetupError
from mpproxy.system.systemd import ping_watchdog

_BATCH_DATAGRAMS = 1024  # The most that are read at once, so that a flood cannot stall the agent.
_RETRY_S = 2.0  # After a failure, announcements are not acted on for this long.
_REPORT_GAP_S = 5.0  # The interval of logging, and the time after which the CHM counts as silent.

_log = structlog.get_logger()


def run_filter(config: FilterConfig, ready: Callable[[], None]) -> None:
    """Runs the agent until a signal stops it. Calls `ready` once it is listening.

    On exit it deletes its table from this machine's nftables. An ACL that was written to
    `output_file` stays in force.
    """
    with ExitStack() as stack:
        agent = _FilterAgent(stack, config)
        ready()
        agent.run()


class _FilterAgent:
    """Keeps the ACL in step with the announcements, and answers them with receipts."""

    def __init__(self, stack: ExitStack, config: FilterConfig) -> None:
        self._config = config
        self._keys = FilterKeys(config.key_file.value)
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
        self._open_pairs: set[int] = set()  # The numbers of the pairs that the ACL admits.
        self._refused: Counter[Refusal] = Counter()
        self._retry_at = 0.0
        self._heard_at = time.monotonic()
        self._is_silent = False
        self._last_error = ""
        name = router_syntax.name_of(acl.entries(config, Pairs()))
        self._installer = OutputFile(config) if config.output_file else NftablesTable(stack, name)
        self._reconciler = Reconciler("filter rules", self._installer, self._installer.schedule)
        # With no saved state, filter nothing until the first announcement. Guessing the ports could
        # cut the site off.
        if state := read_state(config.state_file, self._keys):
            self._install(state.pairs)

    def run(self) -> None:
        _log.info("filter ready", chm=str(self._config.chm), port=self._config.port)
        report_at = time.monotonic() + _REPORT_GAP_S
        while not self._stopping:
            if select.select([self._listener], [], [], 0.2)[0] and (
                announcement := self._read_latest()
            ):
                self._on_announcement(announcement)
            self._reconciler.run_if_due()
            ping_watchdog()
            if time.monotonic() >= report_at:
                report_at = time.monotonic() + _REPORT_GAP_S
                self._log_problems()

    def _read_latest(self) -> Announcement | None:
        """Reads a batch of datagrams, and returns the newest valid announcement, if any."""
        latest = None
        with suppress(BlockingIOError):
            for _ in range(_BATCH_DATAGRAMS):
                try:
                    latest = (
                        self._announcements.receive(self._listener.recv(256), time.monotonic_ns())
                        or latest
                    )
                except Malformed as error:
                    self._refused[error.reason] += 1
        return latest

    def _on_announcement(self, announcement: Announcement) -> None:
        """Updates the ACL if the ports have changed, and then sends receipts."""
        self._heard_at = time.monotonic()
        if self._is_silent:
            self._is_silent = False
            _log.info("the CHM is heard again")
        if self._heard_at < self._retry_at:
            return
        try:
            if {*announcement.pairs} != self._open_pairs:
                self._apply(announcement.pairs)
            self._send_receipts(announcement)
            self._last_error = ""
        except SetupError as error:
            self._retry_at = time.monotonic() + _RETRY_S
            if str(error) != self._last_error:
                self._last_error = str(error)
                _log.error("the filter cannot follow the CHM", cause=self._last_error)

    def _apply(self, pairs: Pairs) -> None:
        """Saves the pairs, and puts their ACL in force. Raises `SetupError`."""
        state = RotationState(pairs=pairs, since_ns=time.time_ns())
        write_state(self._config.state_file, self._keys, state)
        self._install(pairs)

    def _install(self, pairs: Pairs) -> None:
        entries = acl.entries(self._config, pairs)
        self._installer.install(router_syntax.render(self._config.format, entries))
        self._open_pairs = {*pairs}
        _log.info("the rule is in force", open_pairs=len(self._open_pairs))

    def _send_receipts(self, announcement: Announcement) -> None:
        """Sends a receipt on each open pair, so that the ACL needs no extra entry for receipts.

        Raises `SetupError` if none can be sent.
        """
        receipt = announcement.encode(RECEIPT, self._keys.receipt)
        our_address = str(ip_address(announcement.recipient))
        failures = []
        for ports in map(self._keys.ports, self._open_pairs):
            try:
                with self._socket() as sender:
                    # This fails if the announcement was addressed to another machine.
                    sender.bind((our_address, ports.mbox))
                    sender.sendto(receipt, (str(self._config.chm), ports.chm))
            except OSError as error:
                failures.append(error.strerror)
        if len(failures) == len(self._open_pairs):
            raise SetupError(
                f"cannot answer from {our_address}: {failures[0]}; the CHM's filter.points must "
                "have an address of this machine"
            )

    def _log_problems(self) -> None:
        """Logs the counts of refused announcements, and logs once when the CHM falls silent."""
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

    def _on_signal(self, number: int, frame: object) -> None:
        self._stopping = True
