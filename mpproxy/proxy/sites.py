"""Builds each site's gate, queue and route in one worker, from the settings in force."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.core.senders.visitor_table import VisitorTables
from mpproxy.gate.builder import GateBuilder
from mpproxy.gate.gate import Gate
from mpproxy.gate.multipath import Attester
from mpproxy.gate.pseudonyms import Pseudonyms
from mpproxy.http.virtual_hosts import VirtualHosts
from mpproxy.proxy.admission.queue import SiteQueue, SiteQueues
from mpproxy.proxy.upstream.routes import Route, RouteBuilder
from mpproxy.proxy.visitors.recognition import Recognizer
from mpproxy.proxy.visitors.waiting_room import WaitingRoom


class SiteRuntime(NamedTuple):
    """The parts that one site's requests go through."""

    gate: Gate
    queue: SiteQueue | None  # None if the site's requests are not policed.
    route: Route
    recognizer: Recognizer
    room: WaitingRoom
    enrols: bool  # Passing the gate also verifies the address, for packets that pass through.


class Sites:
    """One worker's sites. `http` and `mctls` map a site's number to its `SiteRuntime`."""

    def __init__(
        self, gates: GateBuilder, queues: SiteQueues, routes: RouteBuilder, visitors: VisitorTables
    ) -> None:
        self._visitors = visitors
        self._gates = gates
        self._queues = queues
        self._routes = routes

    def rebuild(self, config: MboxConfig, pseudonyms: Mapping[int, Pseudonyms]) -> None:
        """Applies new settings. Requests in progress finish with the parts that they have."""
        hosts = VirtualHosts(config.numbered)
        limits = config.limits

        def build(number: int, site: Site, *, for_mctls: bool) -> SiteRuntime:
            origins = site.victim_ends if for_mctls else site.origin
            is_policed = "requests" in site.police
            # Pressure also follows any 503, so it is asked only where nothing else can tell.
            has_other_limit = site.tunnel or not is_policed
            is_link_calm = partial(self._gates.is_calm, number) if has_other_limit else lambda: True
            return SiteRuntime(
                self._gates.gate(
                    config, number, site, hosts, pseudonyms[number], for_mctls=for_mctls
                ),
                self._queues.for_site(number, limits.streams_per_sender) if is_policed else None,
                self._routes.route(number, site, origins, limits),
                Recognizer(site, config.secrets, self._visitors, is_link_calm),
                WaitingRoom(site.host, config.secrets),
                config.enrols(site),
            )

        sites = config.numbered.items()
        self.hosts = hosts
        self.http = {number: build(number, site, for_mctls=False) for number, site in sites}
        #: For multi-context TLS, whose routes lead to the victim's end.
        self.mctls = {
            number: build(number, site, for_mctls=True)
            for number, site in sites
            if site.victim_ends
        }
        self.attester = Attester(config.multipath, config.secrets) if config.multipath else None
        self.https_port = config.tls.listen[0].port if config.tls else None
