"""The mbox's engine: polices, stamps and tunnels what goes to a victim. This is its control."""

import os
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial

from pyroute2 import IPRoute

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.values import parse_address
from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.base.verdicts import Malformed, Refusal
from mpproxy.core.tunnel.encap import TICK_NS
from mpproxy.core.tunnel.feedback import Feedback
from mpproxy.core.tunnel.pmtu import KEEPALIVE_GAP_NS
from mpproxy.core.tunnel.port_announcements import ANNOUNCEMENT
from mpproxy.core.wire import ip
from mpproxy.dataplane.background import Background
from mpproxy.dataplane.bpf import hooks
from mpproxy.dataplane.engine_state import EngineState
from mpproxy.dataplane.linux import htb, verified_ipset
from mpproxy.dataplane.linux.iptables import Firewall, Rule, by_version
from mpproxy.dataplane.linux.nfqueue import Nfqueue
from mpproxy.dataplane.loop import (
    Loop,
    RawSender,
    acquire_engine_lock,
    keep_freed_memory,
    unix_offset_ns,
)
from mpproxy.dataplane.mbox.link import InheritedState, Link
from mpproxy.dataplane.mbox.passthrough import PassthroughSetup
from mpproxy.dataplane.mbox.status_socket import StatusSocket
from mpproxy.dataplane.verified_sources import RowRequester
from mpproxy.runtime.config_watcher import ConfigWatcher
from mpproxy.state.engine_report import EngineReport
from mpproxy.system.errors import SetupError

_FEEDBACK_GAP_NS = 5 * MS
_TELL_GAP_NS = 125 * MS


def remove_leftovers() -> None:
    """Of an mbox that had a tunnel and was killed. They would cut us off from its origin."""
    with ExitStack() as stack, suppress(SetupError):  # Not ours to remove, or still in use.
        acquire_engine_lock(stack, "mbox")
        Firewall("mbox").remove()
        verified_ipset.remove_unused()
        htb.remove_all(netlink := stack.enter_context(IPRoute(groups=0)))
        hooks.detach_all(netlink, "mbox")


class MboxEngine(ABC):
    """It leaves the kernel as it found it, when the stack closes."""

    #: A large table is ticked less often, so that the tick takes one part in so many of the time.
    _tick_share = 5
    _name = "nfqueue"

    def __init__(
        self, stack: ExitStack, config: MboxConfig, state: EngineState, channel: socket.socket
    ) -> None:
        self._loop = Loop(self._between_packets)
        self._status_socket = StatusSocket(acquire_engine_lock(stack, "mbox"))
        keep_freed_memory()
        self._config, self._state = config, state
        self.links = [
            Link(config, number, state.table, self._kept(number), time.monotonic_ns())
            for number in range(len(config.links()))
        ]
        self._by_chm = {link.chm.packed: link for link in self.links}
        self._by_origin = {
            (parse_address(origin.host).packed, origin.port): link
            for link in self.links
            for origin in link.origins
        }
        self._row_requester, self._sender = RowRequester(channel), RawSender(stack)
        self._passthrough: PassthroughSetup | None = None
        if any(site.passthrough for site in config.sites):
            self._passthrough = PassthroughSetup(config, self.links, state, self._row_requester)
        self._tick_due_ns = self._hello_due_ns = self._tell_due_ns = 0

        self._netlink = netlink = stack.enter_context(IPRoute(groups=0))
        htb.remove_all(netlink)
        stack.callback(verified_ipset.remove_unused)
        self._queues = self._take_packets(stack)
        stack.callback(htb.remove_all, netlink)
        self._outputs = [
            htb.OutputQueues(netlink, number, link.encap.outer, str(link.chm))
            for number, link in enumerate(self.links)
        ]
        self._firewall = Firewall("mbox")
        stack.callback(self._firewall.remove)
        self._background = Background(stack)
        self._apply_rules()
        self._background.wait()
        verified_ipset.remove_unused()

    def run(self, config_watcher: ConfigWatcher) -> None:
        """Until SIGTERM."""
        self._config_watcher = config_watcher
        self._loop.run(self._queues)

    def _apply_config(self, config: MboxConfig) -> None:
        """It is started afresh if more has changed than who gets what."""
        self._config = config
        for part in (
            *self.links,
            *(self._passthrough.sources_by_site.values() if self._passthrough else ()),
        ):
            part.apply_config(config)

    def _kept(self, link: int) -> InheritedState:
        return InheritedState()

    @abstractmethod
    def _take_packets(self, stack: ExitStack) -> Sequence[Nfqueue]:
        """Sets the packet step up. Gives the queues that the main loop must serve."""

    @abstractmethod
    def _own_rules(self) -> Iterator[Rule]: ...

    @abstractmethod
    def _collect(self) -> None:
        """Takes the feedback that has come. If it waited behind a flood, it would read as loss."""

    @abstractmethod
    def _after_tick(self, now_ns: int) -> None: ...

    def _apply_rules(self) -> None:
        rules = [*self._own_rules(), *(rule for link in self.links for rule in link.rules())]
        self._background.run(partial(self._firewall.apply, by_version(rules)))

    def _open(self, packet: bytes, now_ns: int) -> bytes | None:
        """Takes what a CHM has sent. Returns the reply in it, if that is for the front end."""
        try:
            outer = ip.parse_flow(packet)
            payload = ip.udp_payload(packet, outer)
        except Malformed:
            self.links[0].encap.counts[Refusal.MALFORMED] += 1
            return None
        if not (link := self._by_chm.get(outer.source)):
            return None
        if payload.startswith(ANNOUNCEMENT):
            if link.hear(payload, now_ns):
                self._apply_rules()
            return None
        message = link.encap.receive(payload, now_ns)
        return self._unload(link, packet, message) if message else None

    def _unload(self, link: Link, packet: bytes, message: Feedback) -> bytes | None:
        passthrough, flow = self._passthrough, message.flow
        if passthrough:
            for verified in message.verified_sources:
                passthrough.take(link, verified)
        if not flow:
            return None
        if not (reply := ip.inherit_ecn(packet, message.inner)):
            link.encap.counts[Refusal.CONGESTION_MARK] += 1
        elif flow.destination == link.encap.outer.source:
            return reply if self._by_origin.get((flow.source, flow.source_port)) is link else None
        elif passthrough:
            passthrough.forwarder.forward_reply(link.encap, reply, flow)
            self._sender.empty(passthrough.forwarder.outbox)
        return None

    def _between_packets(self, now_ns: int) -> int:
        self._collect()
        if self._background.is_idle():
            for link in self.links:
                link.move()
        if now_ns >= self._tick_due_ns:
            offset_ns = unix_offset_ns()
            for config in self._config_watcher.poll():
                self._apply_config(config)
            if self._config.fleet and now_ns >= self._tell_due_ns:
                self._confer(now_ns, now_ns + offset_ns)
            for link, output in zip(self.links, self._outputs, strict=True):
                link.encap.unix_offset_ns = offset_ns
                link.encap.tick(time.monotonic_ns())
                output.set_ceiling(link.encap.policer.ceiling if link.encap.is_enforcing else None)
            self._row_requester.tick()
            self._after_tick(now_ns)
            spent_ns = time.monotonic_ns() - now_ns
            self._tick_due_ns = now_ns + max(TICK_NS, self._tick_share * spent_ns)
        if now_ns >= self._hello_due_ns:
            self._hello_due_ns = now_ns + KEEPALIVE_GAP_NS
            self._check_paths(time.monotonic_ns())
        return time.monotonic_ns() + _FEEDBACK_GAP_NS

    def _confer(self, now_ns: int, unix_ns: int) -> None:
        self._tell_due_ns = now_ns + _TELL_GAP_NS
        groups = [link.group for link in self.links if link.group]
        for group in groups:
            group.update(self._state.fleet.peers.read(), now_ns, unix_ns)
        self._state.fleet.links.publish(
            [report for each in groups if (report := each.report(unix_ns))]
        )

    def _check_paths(self, now_ns: int) -> None:
        for link in self.links:
            for hello in link.keepalives(now_ns):
                self._sender.send(hello)
            link.report(now_ns)
            if link.encap.policer.ceiling:
                for site in link.sites:
                    self._state.pressure.press(site, now_ns)
            if link.mtu_changed():
                self._apply_rules()
        states, numbers = (
            tuple(link.state() for link in self.links),
            tuple(q.number for q in self._queues),
        )
        self._state.report.publish(
            EngineReport(now_ns / SECOND, os.getpid(), self._name, numbers, states)
        )
        if self._status_socket.answer(states):
            for link in self.links:
                self._sender.empty(
                    link.encap.clock_skew_probes(now_ns) if link.trouble == "silent" else []
                )
