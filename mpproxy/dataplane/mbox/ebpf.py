"""The mbox's engine with its packet step in the kernel."""

import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.base.units import SECOND, U32
from mpproxy.core.base.verdicts import Malformed
from mpproxy.core.link.capability import Capability
from mpproxy.core.link.meter import Probe
from mpproxy.core.link.token_bucket_policer import TokenBucketPolicer
from mpproxy.core.tunnel.feedback import Feedback
from mpproxy.core.tunnel.port_announcements import Pairs
from mpproxy.dataplane.bpf import devices, hooks, layout, xdp_redirect
from mpproxy.dataplane.bpf.layout import Event
from mpproxy.dataplane.bpf.programs import Reader
from mpproxy.dataplane.engine_state import EngineState
from mpproxy.dataplane.linux.iptables import Rule
from mpproxy.dataplane.linux.nfqueue import Nfqueue
from mpproxy.dataplane.loop import unix_offset_ns
from mpproxy.dataplane.mbox.ebpf_maps import MboxMaps
from mpproxy.dataplane.mbox.engine import MboxEngine
from mpproxy.dataplane.mbox.link import InheritedState
from mpproxy.dataplane.mbox.prefix_maps import PrefixMaps

_SURVEY_GAP_NS = 2 * SECOND


class EbpfMbox(MboxEngine):
    _tick_share = 2  # No packet waits for it.
    _name = "ebpf"

    def __init__(
        self,
        maps: MboxMaps,
        stack: ExitStack,
        config: MboxConfig,
        state: EngineState,
        channel: socket.socket,
    ) -> None:
        self._maps = maps
        super().__init__(stack, config, state, channel)

    def _kept(self, link: int) -> InheritedState:
        own, sites = self._maps.links[link], enumerate(self._maps.sites)
        return InheritedState(
            own.link_state, {n: site.unverified for n, site in sites}, Pairs(*own.pair_numbers)
        )

    def _take_packets(self, stack: ExitStack) -> Sequence[Nfqueue]:
        with_xdp = all(site.tunnel.xdp for site in self._config.sites if site.tunnel)
        needed = devices.needed(self._netlink, (link.chm for link in self.links))
        self._hooks = hooks.Hooks(self._maps.loaded, "mbox", needed, with_xdp=with_xdp)
        self._reader = Reader(self._maps.loaded, len(self.links), self._on_event)
        for link, own in zip(self.links, self._maps.links, strict=True):
            parameters, encap = link.encap.policer.parameters, link.encap
            encap.unix_offset_ns = unix_offset_ns()
            own.mbox_id, own.key_id, own.own_flags = encap.mbox_id, link.key_id, link.own_flags
            own.first_site = next(iter(link.sites))
            own.is_policed = isinstance(encap.policer, TokenBucketPolicer)
            own.max_samples = parameters.max_samples * own.is_policed
            own.sampling_ns = parameters.period_ns - parameters.feedback_wait_ns
        # An earlier run's samples will never be confirmed, and must not read as lost.
        rows = self._state.table.array
        rows["issued"] = rows["returned"] = 0
        self._lists, self._blocks = PrefixMaps(self._maps), self._state.blocklist.read()
        self._lists.become(self._config, self._blocks)
        self._publish()
        stack.callback(hooks.detach_all, self._netlink, "mbox")
        self._survey(time.monotonic_ns())
        return ()

    def _own_rules(self) -> Iterator[Rule]:
        # What the programs cannot read, or do not see, must not draw a reset either.
        for front, service in self._passthrough.ports if self._passthrough else ():
            rule = f"-d {front} -p {service.name} --dport {service.port} -j DROP"
            yield front.version, "raw", "PREROUTING", rule

    def _collect(self) -> None:
        self._reader.drain()

    def _apply_config(self, config: MboxConfig) -> None:
        super()._apply_config(config)
        self._background.run(partial(self._lists.become, config, self._blocks))

    def _after_tick(self, now_ns: int) -> None:
        self._publish()
        if (
            self._background.is_idle()
            and (blocks := self._state.blocklist.read()) is not self._blocks
        ):
            self._blocks = blocks
            self._background.run(partial(self._lists.become, self._config, blocks))
        if now_ns >= self._survey_due_ns:
            self._survey(now_ns)

    def _check_paths(self, now_ns: int) -> None:
        for number, link in enumerate(self.links):
            link.encap.counts.update(self._reader.counts(number))
        super()._check_paths(now_ns)

    def _publish(self) -> None:
        """What the control tick and the CHM have changed, besides the rows."""
        self._maps.settings.unix_offset_ns = unix_offset_ns()
        for link, own in zip(self.links, self._maps.links, strict=True):
            encap = link.encap
            own.open_ports[:] = layout.port_words((p.chm, p.mbox) for p in link.open_ports)
            layout.write_flow(own.outer, encap.outer)
            own.pair_numbers[:], own.is_dry = link.pairs, not encap.is_enforcing
            own.inner_mtu, own.chm_lead_s = encap.inner_mtu, encap.chm_lead_s
            if isinstance(encap.policer, TokenBucketPolicer):
                for site, share in encap.policer.newcomer_shares.items():
                    self._maps.sites[site].newcomer_share = min(share, U32)

    def _survey(self, now_ns: int) -> None:
        """Follows the machine's routes and devices."""
        netlink, self._survey_due_ns = self._netlink, now_ns + _SURVEY_GAP_NS
        for link, own in zip(self.links, self._maps.links, strict=True):
            layout.write(own.hop, devices.next_hop(netlink, link.chm))
            if ethernet := self._passthrough and xdp_redirect.ethernet_to(netlink, link.chm):
                layout.write(own.ethernet, ethernet)
            own.has_xdp_redirect = bool(ethernet)
        addresses = devices.addresses(netlink)
        wanted = {*addresses.values(), *devices.needed(netlink, (link.chm for link in self.links))}
        self._maps.listen_at(addresses)
        doors = {}
        for address, device in addresses.items():
            way = (
                devices.route_to(netlink, devices.ANYONE[address.version])
                if self._passthrough
                else None
            )
            doors[layout.address(address.packed)] = way[0] if way else device
        for route in self._maps.routes:
            route.device = doors.get(bytes(route.front), route.device)
        self._hooks.cover(netlink, devices.ethernet(netlink, wanted))
        for sources in self._passthrough.sources_by_site.values() if self._passthrough else ():
            sources.keep_networks()

    def _on_event(self, kind: Event, number: int, numbers: list[int], data: bytes) -> None:
        link, passthrough, now_ns = self.links[number], self._passthrough, time.monotonic_ns()
        if kind == Event.ISSUED:
            if (capability := Capability.decode(data)).mbox == link.encap.mbox_id:
                link.encap.expect(capability, Probe(*numbers))
        elif kind == Event.FEEDBACK:
            with suppress(Malformed):  # From a CHM of another version.
                if message := link.encap.take(Feedback.read(data), now_ns):
                    self._unload(link, b"", message)
        elif kind == Event.ON_TUNNEL:
            self._open(data, now_ns)
        elif passthrough and kind == Event.PUNT:
            passthrough.forwarder.take(data, now_ns)
            self._sender.empty(passthrough.forwarder.outbox)
        elif passthrough:
            with suppress(Malformed):
                passthrough.forwarder.read_hello(data, numbers[0], now_ns)
