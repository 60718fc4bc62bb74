"""The mbox's engine on NFQUEUE: polices, stamps and tunnels what goes to a victim."""

import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

from pyroute2 import IPRoute

from mpproxy.config.mbox import MboxConfig
from mpproxy.config.values import parse_address
from mpproxy.core import ip, tcp
from mpproxy.core.announcements import ANNOUNCEMENT
from mpproxy.core.feedback import Feedback
from mpproxy.core.path import HELLO_GAP_NS
from mpproxy.core.shared import Shared
from mpproxy.core.units import MS
from mpproxy.core.verdicts import Malformed, Refusal
from mpproxy.packets import fast_lane, queues
from mpproxy.packets.background import Background
from mpproxy.packets.errors import SetupError
from mpproxy.packets.firewall import Firewall, by_version
from mpproxy.packets.link import Link
from mpproxy.packets.nfqueue import Loop, Queue, RawSender, take_machine, unix_offset_ns
from mpproxy.packets.passing import Passing
from mpproxy.packets.roster import Enroller

_FEEDBACK_GAP_NS = 5 * MS
_TICK_NS = 25 * MS
_TICK_SHARE = 5  # A large table is ticked less often, so that packets keep most of the time.


def run_engine(
    config: MboxConfig, shared: Shared, channel: socket.socket, ready: Callable[[], None]
) -> None:
    """Runs until SIGTERM, and leaves the kernel as it found it."""
    with ExitStack() as stack:
        engine = _Engine(stack, config, shared, Enroller(channel))
        ready()
        engine.run()


def remove_leftovers() -> None:
    """Of an mbox that had a tunnel and was killed. They would cut us off from its origin."""
    with ExitStack() as stack, suppress(SetupError):  # Not ours to remove, or still in use.
        take_machine(stack, "mbox")
        Firewall("mbox").remove()
        fast_lane.remove_unused()
        queues.remove_all(stack.enter_context(IPRoute(groups=0)))


class _Engine:
    def __init__(
        self, stack: ExitStack, config: MboxConfig, shared: Shared, enroller: Enroller
    ) -> None:
        self._loop = Loop(self._between_packets)
        take_machine(stack, "mbox")
        self._table, self._ports, self._pressure = shared.table, shared.ports, shared.pressure
        self._links = [
            Link(sites, config.senders, shared.table, time.monotonic_ns())
            for sites in config.links()
        ]
        self._by_chm = {link.chm.packed: link for link in self._links}
        self._by_origin = {
            (parse_address(origin.host).packed, origin.port): link
            for link in self._links
            for origin in link.origins
        }
        self._enroller = enroller
        stack.callback(fast_lane.remove_unused)
        self._passing: Passing | None = None
        if any(site.passthrough for site in config.sites):
            self._passing = Passing(
                stack, config, self._links, shared.table, enroller, self._on_client_packet
            )
        self._tick_due_ns = self._hello_due_ns = 0
        self._sender = RawSender(stack)
        self._packets = Queue(stack, self._on_packet)
        self._feedback = Queue(stack, self._on_feedback)

        netlink = stack.enter_context(IPRoute(groups=0))
        queues.remove_all(netlink)
        stack.callback(queues.remove_all, netlink)
        self._outputs = [
            queues.OutputQueues(netlink, number, link.end.outer, str(link.chm))
            for number, link in enumerate(self._links)
        ]
        self._firewall = Firewall("mbox")
        stack.callback(self._firewall.remove)
        self._background = Background(stack)
        self._apply_rules()
        self._background.wait()
        fast_lane.remove_unused()

    def run(self) -> None:
        self._loop.run(
            [self._feedback, self._packets, *(self._passing.queues if self._passing else ())]
        )

    def _apply_rules(self) -> None:
        numbers = self._packets.number, self._feedback.number
        rules = [rule for link in self._links for rule in link.rules(*numbers)]
        if self._passing:
            rules += self._passing.rules()
        self._background.run(partial(self._firewall.apply, by_version(rules)))

    def _on_packet(self, queued: Any) -> None:
        now_ns = self._loop.now_ns()
        packet = queued.get_payload()
        try:
            flow = ip.parse_flow(packet)
        except Malformed:
            self._links[0].end.counts[Refusal.MALFORMED] += 1
            queued.drop()
            return
        if not (link := self._by_origin.get((flow.destination, flow.destination_port))):
            queued.drop()  # The rules of a run that was killed have sent it here.
            return
        index = self._ports.row_of(flow.version, flow.source_port)
        flags = segment.flags if (segment := tcp.parse(packet)) else 0
        # Anyone who forges the origin's address can draw a reset from a port that a sender has had.
        if index is None or flags & tcp.RST or self._table.rows[index].site not in link.sites:
            index = next(iter(link.sites))  # The strangers' row.
        if segment and flags & tcp.SYN and link.own_flags:
            packet = tcp.clamped(packet, segment, link.end.inner_mtu)
        if stamped := link.end.forward(packet, flow, index, now_ns, link.own_flags):
            queued.set_payload(stamped)
            queued.accept()
        else:
            queued.drop()

    def _on_client_packet(self, queued: Any) -> None:
        now_ns = self._loop.now_ns()
        if self._passing and self._passing.passage.take(queued.get_payload(), now_ns):
            queued.drop()
            self._sender.empty(self._passing.passage.outbox)
        else:
            queued.accept()

    def _on_feedback(self, queued: Any) -> None:
        if reply := self._open(queued.get_payload(), time.monotonic_ns()):
            queued.set_payload(reply)
            queued.accept()
        else:
            queued.drop()

    def _open(self, packet: bytes, now_ns: int) -> bytes | None:
        """Takes what a CHM has sent. Returns the reply in it, if that is for the front end."""
        try:
            outer = ip.parse_flow(packet)
            payload = ip.udp_payload(packet, outer)
        except Malformed:
            self._links[0].end.counts[Refusal.MALFORMED] += 1
            return None
        if not (link := self._by_chm.get(outer.source)):
            return None
        if payload.startswith(ANNOUNCEMENT):
            if link.hear(payload, now_ns):
                self._apply_rules()
            return None
        message = link.end.receive(payload, now_ns)
        return self._unload(link, packet, message) if message else None

    def _unload(self, link: Link, packet: bytes, message: Feedback) -> bytes | None:
        passing, flow = self._passing, message.flow
        if passing:
            for voucher in message.vouchers:
                passing.take(link, voucher)
        if not flow:
            return None
        if not (reply := ip.inherit_ecn(packet, message.inner)):
            link.end.counts[Refusal.CONGESTION_MARK] += 1
        elif flow.destination == link.end.outer.source:
            return reply if self._by_origin.get((flow.source, flow.source_port)) is link else None
        elif passing:
            passing.passage.give_back(link.end, reply, flow)
            self._sender.empty(passing.passage.outbox)
        return None

    def _between_packets(self, now_ns: int) -> int:
        self._feedback.drain()  # Feedback that waits behind a flood would read as loss.
        if self._background.is_idle():
            for link in self._links:
                link.move()
        if now_ns >= self._tick_due_ns:
            offset_ns = unix_offset_ns()
            for link, output in zip(self._links, self._outputs, strict=True):
                link.end.unix_offset_ns = offset_ns
                link.end.tick(now_ns)
                output.set_ceiling(link.end.policer.ceiling)
            self._enroller.tick()
            if self._passing:
                self._passing.fast_lane.tick(now_ns)
            spent_ns = time.monotonic_ns() - now_ns
            self._tick_due_ns = now_ns + max(_TICK_NS, _TICK_SHARE * spent_ns)
        if now_ns >= self._hello_due_ns:
            self._hello_due_ns = now_ns + HELLO_GAP_NS
            self._check_paths(time.monotonic_ns())
        return time.monotonic_ns() + _FEEDBACK_GAP_NS

    def _check_paths(self, now_ns: int) -> None:
        for link in self._links:
            for hello in link.hellos(now_ns):
                self._sender.send(hello)
            link.report(now_ns)
            if link.end.policer.ceiling:
                for site in link.sites:
                    self._pressure.press(site, now_ns)
            if link.mtu_changed():
                self._apply_rules()
