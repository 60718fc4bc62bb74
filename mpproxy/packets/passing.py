"""Pass-through as the mbox's engine sets it up: its routes, its rosters and its rules."""

import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from mpproxy.config.mbox import MboxConfig
from mpproxy.core.feedback import Voucher
from mpproxy.core.passage import Passage, Route
from mpproxy.core.senders import Address
from mpproxy.core.table import SenderTable
from mpproxy.packets.errors import SetupError
from mpproxy.packets.fast_lane import FastLane
from mpproxy.packets.firewall import icmp_errors
from mpproxy.packets.link import Link
from mpproxy.packets.nfqueue import Queue
from mpproxy.packets.roster import Enroller, Roster
from mpproxy.packets.ssh import refuse_ssh_ports


class Passing:
    def __init__(
        self,
        stack: ExitStack,
        config: MboxConfig,
        links: Sequence[Link],
        table: SenderTable,
        enroller: Enroller,
        handle: Callable[[Any], None],
    ) -> None:
        self._ports = [(front, port) for site in config.sites for front, _, port in site.passages()]
        refuse_ssh_ports({s.port for _, s in self._ports if s.name == "tcp"}, "passthrough.ports")
        for front in {front for front, _ in self._ports}:
            _require_own(front)
        self._rosters = {
            number: Roster(config, number, table, enroller)
            for number, site in enumerate(config.sites)
            if site.passthrough
        }
        self.passage = Passage(
            Route(front.packed, origin.packed, s.protocol, s.port, n, self._rosters[n], link.end)
            for link in links
            for n, site in link.sites.items()
            for front, origin, s in site.passages()
        )
        self.fast_lane = FastLane(stack, config, table, {front.version for front, _ in self._ports})
        self._proved = Queue(stack, handle)
        # As in the strangers' lanes: one kind of flood must not shut out another kind of packet.
        self._syns, self._tcp, self._rest = (Queue(stack, handle, is_minor=True) for _ in range(3))
        self.queues = [self._proved, self._syns, self._tcp, self._rest]

    def rules(self) -> Iterator[tuple[int, str, str, str]]:
        """In the raw table, so that connection tracking sees neither direction."""
        for front, service in self._ports:
            version, protocol = front.version, f"-p {service.name}"
            sorts = [(f"-m set --match-set {self.fast_lane.sets[version]} src", self._proved)]
            is_tcp = service.name == "tcp"
            sorts += [("--syn", self._syns), ("", self._tcp)] if is_tcp else [("", self._rest)]
            for match, queue in sorts:
                rule = f"-d {front} {protocol} --dport {service.port} {match}"
                yield version, "raw", "PREROUTING", f"{rule} -j NFQUEUE --queue-num {queue.number}"
            rule = f"-s {front} {protocol} --sport {service.port}"
            yield version, "raw", "OUTPUT", f"{rule} -j CT --notrack"
        target = f"-j NFQUEUE --queue-num {self._rest.number} --queue-bypass"
        for front in dict.fromkeys(front for front, _ in self._ports):
            for match in icmp_errors(front.version):
                yield front.version, "raw", "PREROUTING", f"-d {front} {match} {target}"

    def take(self, link: Link, voucher: Voucher) -> None:
        site = voucher.capability.row
        if site in link.sites and site in self._rosters:  # A CHM speaks for its own sites alone.
            self._rosters[site].enrol(voucher.source)


def _require_own(address: Address) -> None:
    with socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6) as sock:
        try:
            sock.bind((str(address), 0))
        except OSError:
            raise SetupError(
                f"passthrough.addresses has {address}, and this machine does not; "
                "behind a NAT, write the address that `ip address` shows"
            ) from None
