"""One CHM as the mbox's engine sees it: its tunnel, its rules, and what to tell the operator."""

import random
import secrets
from collections.abc import Iterator, Mapping
from ipaddress import ip_address
from typing import NamedTuple

import structlog

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.core.base.addresses import Address
from mpproxy.core.base.keys import PortPair, TunnelKeys
from mpproxy.core.base.units import MBIT, SECOND
from mpproxy.core.base.verdicts import Malformed, Refusal
from mpproxy.core.fleet.correlation import Trace
from mpproxy.core.link.capability import RETURN, overhead_bytes
from mpproxy.core.link.link_state import LinkState
from mpproxy.core.link.paper_policer import PaperPolicer, Unpoliced
from mpproxy.core.link.policer import Policer
from mpproxy.core.link.token_bucket_policer import TokenBucketPolicer
from mpproxy.core.link.unverified import UnverifiedAllowance, UnverifiedSources
from mpproxy.core.senders.table import SenderTable
from mpproxy.core.shares.allocator import Allocator
from mpproxy.core.tunnel.encap import TunnelEncap
from mpproxy.core.tunnel.pmtu import PmtuDiscovery
from mpproxy.core.tunnel.port_announcements import AnnouncementReceiver, Pairs
from mpproxy.core.wire import ip, tcp
from mpproxy.dataplane.linux.iptables import Rule
from mpproxy.dataplane.loop import route_to
from mpproxy.runtime.allocators import allocator_for
from mpproxy.runtime.fleet_setup import bottleneck_group_for, fleet_hash
from mpproxy.state.engine_report import LinkReport
from mpproxy.system.errors import SetupError

_REPORT_GAP_NS = 5 * SECOND
_WRONG_KEY_MEMORY_NS = 3 * SECOND  # A CHM with another key says so once a second.


class InheritedState(NamedTuple):
    """What the kernel has of a link, perhaps from an earlier run."""

    link_state: LinkState | None = None
    allowances: Mapping[int, UnverifiedAllowance] = {}
    pairs: Pairs = Pairs()


class Link:
    def __init__(
        self, config: MboxConfig, number: int, table: SenderTable, kept: InheritedState, now_ns: int
    ) -> None:
        self._number, sites = number, config.links()[number]
        first = next(iter(sites.values()))  # They all agree on what concerns the link.
        assert first.tunnel
        self.origins = {origin.endpoint for site in sites.values() for origin in site.upstreams}
        self.chm = first.chm
        #: For the front end's own packets.
        self.own_flags = RETURN if first.tunnel.return_ == "tunnel" else 0
        self._keys = keys = TunnelKeys(first.tunnel.key_file.value)
        self.key_id = keys.key_id
        self._announcements, self.pairs, self._used = (
            AnnouncementReceiver(keys.announcement),
            kept.pairs,
            0,
        )
        source, route_mtu = way_to(self.chm)
        outer = ip.Flow(source.packed, self.chm.packed, ip.UDP, *keys.fixed_ports)
        self._mtu = self._full_mtu = min(first.tunnel.mtu, route_mtu)
        self.encap = TunnelEncap(
            _policer(sites, table, kept.link_state),
            keys,
            outer,
            PmtuDiscovery(self._mtu, now_ns),
            secrets.randbits(32),
        )
        self.encap.policer.unverified = {
            number: UnverifiedSources(site.passthrough.floor, kept.allowances.get(number))
            for number, site in sites.items()
            if site.passthrough
        }
        self._log = structlog.get_logger().bind(chm=str(self.chm))
        self.trouble = ""
        self.group = None
        if isinstance(policer := self.encap.policer, TokenBucketPolicer):
            self.group = bottleneck_group_for(config, (), trace := Trace())
            if self.group:
                self.encap.trace, policer.fleet_allocator = trace, self.group.fleet_allocator
        self.apply_config(config)
        self._wrong_keys = self._wrong_key_until_ns = 0
        self._report_due_ns = now_ns + _REPORT_GAP_NS
        self._reported = self.encap.counts.copy()
        self.move()

    def apply_config(self, config: MboxConfig) -> None:
        """Settings that differ in nothing but who gets what."""
        policer, self.sites = self.encap.policer, config.links()[self._number]
        hosts = {number: site.host for number, site in self.sites.items()}
        policer.policies = {n: allocator_for(config, site) for n, site in self.sites.items()}
        policer.is_alone = len(config.links()) == 1
        self.encap.is_enforcing = not config.dry_run
        if self.group and isinstance(policer, TokenBucketPolicer):
            policer.hosts, self.group.topics = hosts, [f"link {host}" for host in hosts.values()]
            self.group.fleet_allocator.keyed_hash = fleet_hash(config)

    def state(self) -> LinkReport:
        encap, policer = self.encap, self.encap.policer
        return LinkReport(
            chm=str(self.chm),
            sites=[site.host for site in self.sites.values()],
            trouble=self.trouble,
            capacity=policer.estimator.capacity if isinstance(policer, TokenBucketPolicer) else 0,
            is_full=bool(policer.ceiling),
            demand=policer.demand,
            slr=policer.loss_table.slr,
            mtu=self._full_mtu,
            working_mtu=self._mtu,
            clock_lead_s=encap.clock_lead_s,
            verdicts={str(reason): count for reason, count in encap.counts.items()},
            shared_with=self.group.shared_with if self.group else [],
        )

    @property
    def open_ports(self) -> list[PortPair]:
        return list(map(self._keys.filter.ports, sorted({0, *self.pairs})))

    def rules(self) -> Iterator[Rule]:
        """The firewall rules that either engine needs."""
        version = self.chm.version
        mss = self._mtu - overhead_bytes(version) - ip.HEADER_BYTES[version] - tcp.HEADER_BYTES
        for origin in self.origins:
            match = f"-s {origin.host} -p tcp --sport {origin.port}"
            yield (
                version,
                "mangle",
                "INPUT",
                f"{match} --tcp-flags SYN SYN -j TCPMSS --set-mss {mss}",
            )
            # No origin calls us from its own port, and a forged call would draw an answer.
            yield version, "raw", "PREROUTING", f"{match} --syn -j DROP"

    def hear(self, announcement: bytes, now_ns: int) -> bool:
        """Whether other ports are open now; the rules must then be applied again."""
        try:
            news = self._announcements.hear(announcement, now_ns)
        except Malformed as error:
            self.encap.counts[error.reason] += 1
            return False
        if not news or news.pairs == self.pairs:
            return False
        before, self.pairs = self.pairs, news.pairs
        if news.pairs.used == news.pairs.also_open:
            self.encap.policer.undo_recent_cuts(now_ns)
        return {*before} != {*news.pairs}

    def move(self) -> None:
        """To the ports last announced. Our rules must be in force, or the answers would be lost."""
        if self._used != self.pairs.used:
            self._used = self.pairs.used
            self.encap.outer = ip.Flow(*self.encap.outer[:3], *self._keys.filter.ports(self._used))

    def keepalives(self, now_ns: int) -> list[bytes]:
        if self.encap.path.is_silent(now_ns) and self._announcements.is_silent(now_ns):
            # The CHM may have stopped rotating, or our own firewall may keep its news out.
            self.pairs = Pairs()
        return self.encap.keepalives(now_ns)

    def mtu_changed(self) -> bool:
        """Takes up the path's MTU if that has changed; the rules must then be applied again."""
        if self.encap.path.mtu == self._mtu:
            return False
        self._mtu = self.encap.path.mtu
        if self._mtu == self._full_mtu:
            self._log.info("path MTU is large enough again", mtu=self._mtu)
        else:
            self._log.warning(
                "path MTU is too small: full packets do not reach the CHM",
                expected_mtu=self._full_mtu,
                working_mtu=self._mtu,
                remedy=f"new connections now fit; set tunnel.mtu to {self._mtu}, or mend the path",
            )
        return True

    def report(self, now_ns: int) -> None:
        """Logs changes of state, and counts at intervals. Never a line for a packet."""
        if self.encap.counts[Refusal.WRONG_KEY] > self._wrong_keys:
            self._wrong_keys = self.encap.counts[Refusal.WRONG_KEY]
            self._wrong_key_until_ns = now_ns + _WRONG_KEY_MEMORY_NS
        if not self.encap.path.is_silent(now_ns):
            if self.trouble:
                self.trouble = ""
                self._log.info("the CHM answers again")
        elif now_ns < self._wrong_key_until_ns:
            self._complain(
                "wrong_key",
                "wrong key: the CHM answers, but with another key",
                "give tunnel.key_file and the CHM's key_file the same contents",
            )
        else:
            outer = self.encap.outer
            self._complain(
                "silent",
                "the CHM is silent: no feedback comes back",
                f"check that it runs, lists {ip_address(outer.source)} under mboxes, has the same "
                f"key and time, and that UDP passes from port {outer.source_port} to "
                f"{outer.destination_port} and back, through any filter too",
            )
        if now_ns >= self._report_due_ns:
            self._report_due_ns = now_ns + _REPORT_GAP_NS
            self._report_counts()

    def _complain(self, trouble: str, text: str, remedy: str) -> None:
        if trouble != self.trouble:
            self.trouble = trouble
            self._log.error(text, remedy=remedy)

    def _report_counts(self) -> None:
        policer, counts = self.encap.policer, self.encap.counts
        if new := counts - self._reported:
            self._reported = counts.copy()
            ceiling = policer.ceiling
            self._log.info(
                "packets",
                capacity_mbit=round(ceiling / MBIT, 2) if ceiling else None,
                slr=round(policer.loss_table.slr, 3),
                **{str(reason): count for reason, count in new.items()},
            )


def way_to(chm: Address) -> tuple[Address, int]:
    try:
        return route_to(chm)
    except OSError as error:
        raise SetupError(f"no route to the CHM at {chm}: {error.strerror}; add one") from None


def _policer(sites: dict[int, Site], table: SenderTable, link_state: LinkState | None) -> Policer:
    first, policies = next(iter(sites.values())), dict.fromkeys(sites, Allocator())
    parameters = first.parameters.for_core()
    if "packets" not in first.police:
        return Unpoliced(table, policies, parameters, link_state)
    if first.profile == "paper":
        return PaperPolicer(table, policies, parameters, link_state)
    return TokenBucketPolicer(table, policies, parameters, random.Random().random, link_state)
