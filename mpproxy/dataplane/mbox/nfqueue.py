"""The mbox's packet step in Python, on NFQUEUE."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from mpproxy.core.base.verdicts import Malformed, Refusal
from mpproxy.core.wire import ip, tcp
from mpproxy.dataplane.bpf import hooks
from mpproxy.dataplane.linux.htb import spent
from mpproxy.dataplane.linux.iptables import Rule, icmp_errors, port_pair
from mpproxy.dataplane.linux.nfqueue import Nfqueue, may_replace
from mpproxy.dataplane.linux.verified_ipset import VerifiedIpSet
from mpproxy.dataplane.mbox.engine import MboxEngine
from mpproxy.dataplane.mbox.passthrough import PassthroughSetup

_OUR_OWN = "-m addrtype --src-type LOCAL"


class NfqueueMbox(MboxEngine):
    def _take_packets(self, stack: ExitStack) -> Sequence[Nfqueue]:
        self._packets = Nfqueue(stack, self._on_packet)
        self._feedback = Nfqueue(stack, self._on_feedback)
        hooks.detach_all(self._netlink, "mbox")
        if not self._passthrough:
            return [self._feedback, self._packets]
        versions = {front.version for front, _ in self._passthrough.ports}
        self._verified_ipset = VerifiedIpSet(stack, self._config, self._state.table, versions)
        self._proved = Nfqueue(stack, self._on_client_packet)
        # As in the strangers' lanes: one kind of flood must not shut out another kind of packet.
        minor = [Nfqueue(stack, self._on_client_packet, is_minor=True) for _ in range(3)]
        self._syns, self._tcp, self._rest = minor
        return [self._feedback, self._packets, self._proved, *minor]

    def _collect(self) -> None:
        self._feedback.drain()

    def _after_tick(self, now_ns: int) -> None:
        if self._passthrough:
            self._verified_ipset.tick(now_ns)

    def _own_rules(self) -> Iterator[Rule]:
        for link in self.links:
            version = link.chm.version
            for ports in link.open_ports:
                back = f"-s {link.chm} {port_pair(ports.chm, ports.mbox)}"
                yield version, "raw", "PREROUTING", f"{back} {self._feedback.target}"
                yield (
                    version,
                    "mangle",
                    "POSTROUTING",
                    f"-d {link.chm} {port_pair(*ports)} -j RETURN",
                )
            for origin in link.origins:
                for protocol in ("tcp", "udp"):
                    match = f"-d {origin.host} -p {protocol} --dport {origin.port} {_OUR_OWN}"
                    yield version, "mangle", "POSTROUTING", f"{match} {self._packets.target}"
        if self._passthrough:
            yield from self._passthrough_rules(self._passthrough)

    def _passthrough_rules(self, passthrough: PassthroughSetup) -> Iterator[Rule]:
        """In the raw table, so that connection tracking sees neither direction."""
        for front, service in passthrough.ports:
            version, protocol = front.version, f"-p {service.name}"
            sorts = [(f"-m set --match-set {self._verified_ipset.sets[version]} src", self._proved)]
            is_tcp = service.name == "tcp"
            sorts += [("--syn", self._syns), ("", self._tcp)] if is_tcp else [("", self._rest)]
            for match, queue in sorts:
                rule = f"-d {front} {protocol} --dport {service.port} {match}"
                yield version, "raw", "PREROUTING", f"{rule} {queue.target}"
            rule = f"-s {front} {protocol} --sport {service.port}"
            yield version, "raw", "OUTPUT", f"{rule} -j CT --notrack"
        for front in dict.fromkeys(front for front, _ in passthrough.ports):
            for match in icmp_errors(front.version):
                rule = f"-d {front} {match} {self._rest.target} --queue-bypass"
                yield front.version, "raw", "PREROUTING", rule

    def _on_packet(self, queued: Any) -> None:
        now_ns = self._loop.now_ns()
        packet = queued.get_payload()
        try:
            flow = ip.parse_flow(packet)
        except Malformed:
            self.links[0].encap.counts[Refusal.MALFORMED] += 1
            queued.drop()
            return
        if not (link := self._by_origin.get((flow.destination, flow.destination_port))):
            queued.drop()  # The rules of a run that was killed have sent it here.
            return
        index = self._state.ports.row_of(flow.version, flow.source_port)
        flags = segment.flags if (segment := tcp.parse(packet)) else 0
        # Anyone who forges the origin's address can draw a reset from a port that a sender has had.
        if index is None or flags & tcp.RST or self._state.table.rows[index].site not in link.sites:
            index = next(iter(link.sites))  # The strangers' row.
        if segment and flags & tcp.SYN and link.own_flags:
            packet = tcp.clamped(packet, segment, link.encap.inner_mtu)
        stamped = link.encap.forward(packet, flow, index, now_ns, link.own_flags)
        if stamped and flags & tcp.SYN:
            # Connection tracking keeps a connection only if its first packet is accepted.
            queued.set_payload(spent(packet))
            queued.accept()
            self._sender.send(stamped)
        else:
            self._replace(queued, packet, stamped, is_tracked=True)

    def _on_client_packet(self, queued: Any) -> None:
        now_ns = self._loop.now_ns()
        if self._passthrough and self._passthrough.forwarder.take(queued.get_payload(), now_ns):
            queued.drop()
            self._sender.empty(self._passthrough.forwarder.outbox)
        else:
            queued.accept()

    def _on_feedback(self, queued: Any) -> None:
        packet = queued.get_payload()
        self._replace(queued, packet, self._open(packet, time.monotonic_ns()), is_tracked=False)

    def _replace(
        self, queued: Any, packet: bytes, other: bytes | None, *, is_tracked: bool
    ) -> None:
        if other and may_replace(packet, other, is_tracked=is_tracked):
            queued.set_payload(other)
            queued.accept()
            return
        queued.drop()
        if other:
            self._sender.send(other)
