"""The mbox's datapath in Python, on NFQUEUE."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from mpproxy.core.base.verdicts import Malformed, Refusal
from mpproxy.core.wire import ip, tcp
from mpproxy.dataplane.bpf import hooks
from mpproxy.dataplane.linux import notifications
from mpproxy.dataplane.linux.htb import marked_for_discard
from mpproxy.dataplane.linux.iptables import Rule, icmp_errors, port_pair
from mpproxy.dataplane.linux.nfqueue import Nfqueue, may_replace
from mpproxy.dataplane.linux.verified_ipset import VerifiedIpSet
from mpproxy.dataplane.mbox.engine import MboxEngine
from mpproxy.dataplane.mbox.passthrough import PassthroughSetup
from mpproxy.dataplane.reconciler import Reconciler

_FROM_THIS_MACHINE = "-m addrtype --src-type LOCAL"


class NfqueueMbox(MboxEngine):
    """Has one queue for feedback, and one for the front end's packets to origins.

    Pass-through adds a queue for verified sources, and three low-priority queues for the others.
    """

    def _start_datapath(self, stack: ExitStack) -> Sequence[Nfqueue]:
        self._front_end_queue = Nfqueue(stack, self._on_front_end_packet)
        self._feedback_queue = Nfqueue(stack, self._on_feedback)
        hooks.detach_all(self._netlink, "mbox")  # A killed eBPF engine may have left its programs.
        if not self._passthrough:
            return [self._feedback_queue, self._front_end_queue]
        versions = {front.version for front, _ in self._passthrough.ports}
        self._verified_ipset = VerifiedIpSet(stack, self._config, self._state.table, versions)
        self._set_reconciler = Reconciler("IP sets", self._verified_ipset, notifications.polling())
        self._verified_queue = Nfqueue(stack, self._on_client_packet)
        # Unverified SYNs, other TCP and the rest are queued apart, so that a flood of one kind
        # does not shut out the other kinds.
        unverified = [
            Nfqueue(stack, self._on_client_packet, is_low_priority=True) for _ in range(3)
        ]
        self._syn_queue, self._tcp_queue, self._other_queue = unverified
        return [self._feedback_queue, self._front_end_queue, self._verified_queue, *unverified]

    def _drain_feedback(self) -> None:
        self._feedback_queue.drain()

    def _after_tick(self, now_ns: int) -> None:
        if self._passthrough:
            self._set_reconciler.run_if_due()
            self._verified_ipset.tick(now_ns)

    def _datapath_rules(self) -> Iterator[Rule]:
        for link in self.links:
            version = link.chm.version
            for ports in link.open_ports:
                from_chm = f"-s {link.chm} {port_pair(ports.chm, ports.mbox)}"
                yield version, "raw", "PREROUTING", f"{from_chm} {self._feedback_queue.target}"
                yield (
                    version,
                    "mangle",
                    "POSTROUTING",
                    f"-d {link.chm} {port_pair(*ports)} -j RETURN",
                )
            for origin in link.origins:
                for protocol in ("tcp", "udp"):
                    match = (
                        f"-d {origin.host} -p {protocol} --dport {origin.port} {_FROM_THIS_MACHINE}"
                    )
                    yield (
                        version,
                        "mangle",
                        "POSTROUTING",
                        f"{match} {self._front_end_queue.target}",
                    )
        if self._passthrough:
            yield from self._passthrough_rules(self._passthrough)

    def _passthrough_rules(self, passthrough: PassthroughSetup) -> Iterator[Rule]:
        """Yields the rules that sort clients' packets into queues.

        They are in the raw table, so that connection tracking sees neither direction.
        """
        for front, service in passthrough.ports:
            version, protocol = front.version, f"-p {service.name}"
            queue_matches = [
                (
                    f"-m set --match-set {self._verified_ipset.sets[version]} src",
                    self._verified_queue,
                )
            ]
            is_tcp = service.name == "tcp"
            queue_matches += (
                [("--syn", self._syn_queue), ("", self._tcp_queue)]
                if is_tcp
                else [("", self._other_queue)]
            )
            for match, queue in queue_matches:
                rule = f"-d {front} {protocol} --dport {service.port} {match}"
                yield version, "raw", "PREROUTING", f"{rule} {queue.target}"
            rule = f"-s {front} {protocol} --sport {service.port}"
            yield version, "raw", "OUTPUT", f"{rule} -j CT --notrack"
        for front in dict.fromkeys(front for front, _ in passthrough.ports):
            for match in icmp_errors(front.version):
                rule = f"-d {front} {match} {self._other_queue.target} --queue-bypass"
                yield front.version, "raw", "PREROUTING", rule

    def _on_front_end_packet(self, queued: Any) -> None:
        """Polices and tunnels a packet from the front end to an origin."""
        now_ns = self._loop.now_ns()
        packet = queued.get_payload()
        try:
            flow = ip.parse_flow(packet)
        except Malformed:
            self.links[0].encap.counts[Refusal.MALFORMED] += 1
            queued.drop()
            return
        if not (link := self._by_origin.get((flow.destination, flow.destination_port))):
            queued.drop()  # A killed run's rule has sent it to this queue number.
            return
        index = self._state.ports.row_of(flow.version, flow.source_port)
        flags = segment.flags if (segment := tcp.parse(packet)) else 0
        # Never charge a reset to a sender. An attacker who forges the origin's address can provoke
        # resets from a port that the sender has used.
        if index is None or flags & tcp.RST or self._state.table.rows[index].site not in link.sites:
            index = next(iter(link.sites))  # The catch-all row of the link's first site.
        if segment and flags & tcp.SYN and link.front_end_flags:
            packet = tcp.clamped(packet, segment, link.encap.inner_mtu)
        stamped = link.encap.forward(packet, flow, index, now_ns, link.front_end_flags)
        if stamped and flags & tcp.SYN:
            # Connection tracking keeps a connection only if its first packet is accepted. So accept
            # the SYN in a form that the output queues discard, and send the tunnel packet apart.
            queued.set_payload(marked_for_discard(packet))
            queued.accept()
            self._sender.send(stamped)
        else:
            self._replace(queued, packet, stamped, is_tracked=True)

    def _on_client_packet(self, queued: Any) -> None:
        """Forwards or drops a pass-through packet. Accepts a packet for the mbox itself."""
        now_ns = self._loop.now_ns()
        if self._passthrough and self._passthrough.forwarder.take(queued.get_payload(), now_ns):
            queued.drop()
            self._sender.flush(self._passthrough.forwarder.outbox)
        else:
            queued.accept()

    def _on_feedback(self, queued: Any) -> None:
        packet = queued.get_payload()
        self._replace(
            queued, packet, self._on_chm_packet(packet, time.monotonic_ns()), is_tracked=False
        )

    def _replace(
        self, queued: Any, packet: bytes, other: bytes | None, *, is_tracked: bool
    ) -> None:
        """Replaces a queued packet with `other`, or drops it if `other` is None.

        If the verdict cannot carry `other`, the packet is dropped and `other` goes out by a raw
        socket.
        """
        if other and may_replace(packet, other, is_tracked=is_tracked):
            queued.set_payload(other)
            queued.accept()
            return
        queued.drop()
        if other:
            self._sender.send(other)
