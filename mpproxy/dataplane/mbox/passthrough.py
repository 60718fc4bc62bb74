"""Sets up pass-through for the mbox's engine."""

import socket
from collections.abc import Sequence

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.values import Service
from mpproxy.core.base.addresses import Address
from mpproxy.core.tunnel.feedback import VerifiedSource
from mpproxy.core.tunnel.passthrough import PassthroughForwarder, PassthroughPort
from mpproxy.dataplane.engine_state import EngineState
from mpproxy.dataplane.linux.ssh_guard import refuse_ssh_ports
from mpproxy.dataplane.mbox.link import Link
from mpproxy.dataplane.verified_sources import PassthroughSources, RowRequester
from mpproxy.system.errors import SetupError


class PassthroughSetup:
    """Holds the pass-through ports, each site's verified sources, and the forwarder."""

    def __init__(
        self,
        config: MboxConfig,
        links: Sequence[Link],
        state: EngineState,
        row_requester: RowRequester,
    ) -> None:
        self.ports = usable_ports(config)
        self.sources_by_site = {
            number: PassthroughSources(config, number, state.table, row_requester, state.blocklist)
            for number, site in config.numbered.items()
            if site.passthrough
        }
        self.forwarder = PassthroughForwarder(
            PassthroughPort(
                front.packed,
                origin.packed,
                service.protocol,
                service.port,
                number,
                self.sources_by_site[number],
                link.encap,
            )
            for link in links
            for number, site in link.sites.items()
            for front, origin, service in site.passthrough_ports()
        )

    def enrol(self, link: Link, verified: VerifiedSource) -> None:
        """Requests a row for a source that the gate at this link's victim has verified."""
        site = verified.capability.row  # In an unverified packet, this field has the site's number.
        # A CHM may verify sources only for the sites on its own link.
        if site in link.sites and site in self.sources_by_site:
            self.sources_by_site[site].enrol(verified.source)


def usable_ports(config: MboxConfig) -> list[tuple[Address, Service]]:
    """Returns each pass-through address with each of its ports.

    Raises `SetupError` if SSH uses one of the ports, or if an address is not this machine's.
    """
    ports = [(front, port) for site in config.sites for front, _, port in site.passthrough_ports()]
    refuse_ssh_ports({s.port for _, s in ports if s.name == "tcp"}, "passthrough.ports")
    for front in {front for front, _ in ports}:
        _require_local_address(front)
    return ports


def _require_local_address(address: Address) -> None:
    with socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6) as sock:
        try:
            sock.bind((str(address), 0))
        except OSError:
            raise SetupError(
                f"passthrough.addresses has {address}, and this machine does not; "
                "behind a NAT, write the address that `ip address` shows"
            ) from None
