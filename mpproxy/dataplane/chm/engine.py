"""The CHM's engine: lets in what carries a capability, and returns that. This is its control."""

import os
import secrets
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from ipaddress import ip_address

import structlog

from mpproxy.config.schema.chm import ChmConfig
from mpproxy.core.base.keys import PortPair, TunnelKeys
from mpproxy.core.base.units import SECOND
from mpproxy.core.base.verdicts import Refusal
from mpproxy.core.senders.table import SenderTable
from mpproxy.core.tunnel.decap import Protection, TunnelDecap
from mpproxy.core.tunnel.return_path import BATCH_NS
from mpproxy.dataplane.background import Background
from mpproxy.dataplane.chm.port_announcer import PortAnnouncer
from mpproxy.dataplane.chm.rules import ChmRules
from mpproxy.dataplane.engine_state import EngineState
from mpproxy.dataplane.linux.iptables import Firewall
from mpproxy.dataplane.linux.nfqueue import Nfqueue
from mpproxy.dataplane.linux.ssh_guard import refuse_ssh_ports
from mpproxy.dataplane.loop import Loop, RawSender, acquire_engine_lock, unix_offset_ns
from mpproxy.dataplane.verified_sources import VerifiedSources
from mpproxy.runtime.config_watcher import ConfigWatcher
from mpproxy.state.engine_report import EngineReport

_REPORT_GAP_NS, _PUBLISH_GAP_NS = 5 * SECOND, SECOND // 2
_CAUSES = {
    Refusal.WRONG_KEY: (
        "wrong key: a listed mbox has another key",
        "give key_file and the mbox's tunnel.key_file the same contents",
    ),
    Refusal.STALE: (
        "stale capabilities: the clocks differ, or packets are being replayed",
        "synchronise both machines with NTP",
    ),
    Refusal.UNKNOWN_MBOX: (
        "tunnel packets from an address that is not listed",
        "if that is your mbox, add its address to mboxes",
    ),
    Refusal.UNPROTECTED: (
        "an mbox sends to a service that is not protected here",
        "add the origin's port to protect, and its address to origins if that is not the CHM's",
    ),
    Refusal.BEHIND_NAT: (
        "an mbox's connections come from another address than its tunnel, as behind a NAT",
        "set the mbox's tunnel.return to tunnel",
    ),
}
_STOLEN = (
    "someone has the tunnel's ports, and no capability",
    "with `filter` in chm.yaml they would move; without it, change the key on both sides",
)

_log = structlog.get_logger()


class ChmEngine(ABC):
    """It leaves the kernel as it found it, when the stack closes. The table is the gate's."""

    _name = "nfqueue"
    _turn_ns = BATCH_NS // 2
    #: The names of the devices that have eBPF programs.
    _covered: Sequence[str] = ()

    def __init__(self, stack: ExitStack, config: ChmConfig, state: EngineState) -> None:
        self._loop = Loop(self._between_packets)
        acquire_engine_lock(stack, "chm")
        refuse_ssh_ports({s.port for s in config.protect if s.name == "tcp"}, "protect")
        self._config, self._keys = config, TunnelKeys(config.key_file.value)
        self._run = secrets.randbits(32)
        self._announcer = PortAnnouncer(stack, config.filter, self._keys) if config.filter else None
        self._decap = TunnelDecap(
            self._keys,
            _protection(config, state.table),
            self._run,
            self._announcer.rotation if self._announcer else None,
        )
        self._reported = self._decap.refused.copy()
        self._report_due_ns = self._publish_due_ns = self._returning = 0
        self._state = state
        self._sender = RawSender(stack)
        self._queues = self._take_packets(stack)
        self._rules = ChmRules(config, self._queues)
        self._firewall = Firewall("chm")
        stack.callback(self._firewall.remove)
        self._background = Background(stack)
        self._apply_rules()
        self._background.wait()

    def run(self, config_watcher: ConfigWatcher) -> None:
        """Until SIGTERM or SIGINT."""
        self._config_watcher = config_watcher
        self._loop.run(self._queues)

    @abstractmethod
    def _take_packets(self, stack: ExitStack) -> Sequence[Nfqueue]:
        """Sets the packet step up. Gives the queues that the main loop must serve."""

    def _open_ports(self) -> list[PortPair]:
        return sorted(
            {self._keys.fixed_ports, *(self._announcer.rotation.open if self._announcer else ())}
        )

    def _apply_rules(self) -> None:
        rules = self._rules.all(self._open_ports(), self._decap.returning, self._covered)
        self._background.run(partial(self._firewall.apply, rules))
        self._returning = len(self._decap.returning)

    def _between_packets(self, now_ns: int) -> int:
        self._decap.unix_offset_ns = unix_offset_ns()
        self._decap.tick(now_ns)
        if self._announcer and self._background.is_idle():
            if self._announcer.tick(self._decap, now_ns):
                self._background.run(self._announcer.save)
                self._apply_rules()
            else:
                self._announcer.announce(self._decap, now_ns)
        self._sender.empty(self._decap.outbox)
        for _ in self._config_watcher.poll():
            pass  # It is started afresh for any change that concerns it, but for the log's.
        if now_ns >= self._publish_due_ns:
            self._publish(now_ns)
        if now_ns >= self._report_due_ns:
            self._report(now_ns)
        return now_ns + self._turn_ns

    def _publish(self, now_ns: int) -> None:
        self._publish_due_ns = now_ns + _PUBLISH_GAP_NS
        mboxes = {
            str(ip_address(packed)): (
                return_path.delivered_bytes,
                (now_ns - return_path.heard_ns) / SECOND if return_path.outer else None,
            )
            for packed, return_path in self._decap.mboxes.items()
        }
        refused = {str(reason): count for reason, count in self._decap.refused.items()}
        queues = tuple(queue.number for queue in self._queues)
        self._state.report.publish(
            EngineReport(now_ns / SECOND, os.getpid(), self._name, queues, (), refused, mboxes)
        )

    def _report(self, now_ns: int) -> None:
        """Hostile traffic is counted, and the counts are logged at intervals."""
        if new := self._decap.refused - self._reported:
            self._reported = self._decap.refused.copy()
            self._report_due_ns = now_ns + _REPORT_GAP_NS
            _log.warning("packets refused", **{str(reason): count for reason, count in new.items()})
            causes = [_CAUSES[reason] for reason in new.keys() & _CAUSES.keys()]
            for cause, remedy in causes + [_STOLEN] * (
                Refusal.FORGED in new and not self._announcer
            ):
                _log.error(cause, remedy=remedy)


def _protection(config: ChmConfig, table: SenderTable) -> Protection:
    sites = (
        [VerifiedSources(gate, number, table) for number in gate.numbered]
        if (gate := config.gate)
        else []
    )

    def is_verified(source: bytes, now_ns: int) -> bool:
        return any(site.own_row(source, now_ns) for site in sites)

    return Protection(
        mboxes=dict.fromkeys(address.packed for address in config.mboxes),
        services={(service.protocol, service.port) for service in config.protect},
        addresses={address.packed for address in config.origins},
        max_age_ns=config.max_age,
        is_verified=is_verified if sites else None,
    )
