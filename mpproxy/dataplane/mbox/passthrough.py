"""Pass-through as the mbox's engine sets it up: its routes and its rosters."""

import socket
from collections.abc import Sequence

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.values import Service
from mpproxy.core.senders.identity import Address
from mpproxy.core.tunnel.feedback import Voucher
from mpproxy.core.tunnel.passthrough import Passage, Route
from mpproxy.dataplane.linux.ssh_guard import refuse_ssh_ports
from mpproxy.dataplane.mbox.link import Link
from mpproxy.dataplane.verified_sources import Enroller, Roster
from mpproxy.state.shared import Shared
from mpproxy.system.errors import SetupError


class Passing:
    def __init__(
        self, config: MboxConfig, links: Sequence[Link], shared: Shared, enroller: Enroller
    ) -> None:
        self.ports = usable_ports(config)
        self.rosters = {
            number: Roster(config, number, shared.table, enroller, shared.blocks)
            for number, site in config.numbered.items()
            if site.passthrough
        }
        self.passage = Passage(
            Route(front.packed, origin.packed, s.protocol, s.port, n, self.rosters[n], link.end)
            for link in links
            for n, site in link.sites.items()
            for front, origin, s in site.passages()
        )

    def take(self, link: Link, voucher: Voucher) -> None:
        site = voucher.capability.row
        if site in link.sites and site in self.rosters:  # A CHM speaks for its own sites alone.
            self.rosters[site].enrol(voucher.source)


def usable_ports(config: MboxConfig) -> list[tuple[Address, Service]]:
    ports = [(front, port) for site in config.sites for front, _, port in site.passages()]
    refuse_ssh_ports({s.port for _, s in ports if s.name == "tcp"}, "passthrough.ports")
    for front in {front for front, _ in ports}:
        _require_own(front)
    return ports


def _require_own(address: Address) -> None:
    with socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6) as sock:
        try:
            sock.bind((str(address), 0))
        except OSError:
            raise SetupError(
                f"passthrough.addresses has {address}, and this machine does not; "
                "behind a NAT, write the address that `ip address` shows"
            ) from None
