"""The mbox's engine on NFQUEUE: polices, stamps and tunnels what the front end sends."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from pyroute2 import IPRoute

from mpproxy.config.mbox import MboxConfig
from mpproxy.config.values import parse_address
from mpproxy.core import ip
from mpproxy.core.path import HELLO_GAP_NS
from mpproxy.core.shared import Shared
from mpproxy.core.units import MS
from mpproxy.core.verdicts import Malformed, Refusal
from mpproxy.packets import queues
from mpproxy.packets.errors import SetupError
from mpproxy.packets.firewall import Firewall, by_version
from mpproxy.packets.link import Link
from mpproxy.packets.nfqueue import Loop, Queue, RawSender, take_machine, unix_offset_ns

_FEEDBACK_GAP_NS = 5 * MS
_TICK_NS = 25 * MS
_TICK_SHARE = 5  # A large table is ticked less often, so that packets keep most of the time.


def run_engine(config: MboxConfig, shared: Shared, ready: Callable[[], None]) -> None:
    """Runs until SIGTERM, and leaves the kernel as it found it."""
    with ExitStack() as stack:
        engine = _Engine(stack, config, shared)
        ready()
        engine.run()


def remove_leftovers() -> None:
    """Of an mbox that had a tunnel and was killed. They would cut us off from its origin."""
    with ExitStack() as stack, suppress(SetupError):  # Not ours to remove, or still in use.
        take_machine(stack, "mbox")
        Firewall("mbox").remove()
        queues.remove_all(stack.enter_context(IPRoute(groups=0)))


class _Engine:
    def __init__(self, stack: ExitStack, config: MboxConfig, shared: Shared) -> None:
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
        self._apply_rules()

    def run(self) -> None:
        self._loop.run([self._feedback, self._packets])

    def _apply_rules(self) -> None:
        numbers = self._packets.number, self._feedback.number
        self._firewall.apply(
            by_version(rule for link in self._links for rule in link.rules(*numbers))
        )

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
        # Anyone who forges the origin's address can draw a reset from a port that a sender has had.
        if (
            index is None
            or ip.is_reset(packet, flow)
            or self._table.rows[index].site not in link.sites
        ):
            index = next(iter(link.sites))  # The strangers' row.
        if stamped := link.end.forward(packet, flow, index, now_ns):
            queued.set_payload(stamped)
            queued.accept()
        else:
            queued.drop()

    def _on_feedback(self, queued: Any) -> None:
        packet = queued.get_payload()
        queued.drop()
        try:
            flow = ip.parse_flow(packet)
            payload = ip.udp_payload(packet, flow)
        except Malformed:
            self._links[0].end.counts[Refusal.MALFORMED] += 1
            return
        if link := self._by_chm.get(flow.source):
            link.end.receive(payload, time.monotonic_ns())

    def _between_packets(self, now_ns: int) -> int:
        self._feedback.drain()  # Feedback that waits behind a flood would read as loss.
        if now_ns >= self._tick_due_ns:
            offset_ns = unix_offset_ns()
            for link, output in zip(self._links, self._outputs, strict=True):
                link.end.unix_offset_ns = offset_ns
                link.end.tick(now_ns)
                output.set_ceiling(link.end.policer.ceiling)
            spent_ns = time.monotonic_ns() - now_ns
            self._tick_due_ns = now_ns + max(_TICK_NS, _TICK_SHARE * spent_ns)
        if now_ns >= self._hello_due_ns:
            self._hello_due_ns = now_ns + HELLO_GAP_NS
            self._check_paths(time.monotonic_ns())
        return time.monotonic_ns() + _FEEDBACK_GAP_NS

    def _check_paths(self, now_ns: int) -> None:
        for link in self._links:
            for hello in link.end.hellos(now_ns):
                self._sender.send(hello)
            link.report(now_ns)
            if link.end.policer.ceiling:
                for site in link.sites:
                    self._pressure.press(site, now_ns)
            if link.mtu_changed():
                self._apply_rules()
