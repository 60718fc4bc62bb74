"""Builds one scenario, runs it, and takes its figures at the victim."""

import gc
from dataclasses import asdict
from random import Random
from statistics import fmean, median
from typing import Any

import numpy as np

from mpproxy.core.base.keyed_hash import KeyedHash
from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.fleet.bottleneck_group import BottleneckGroup, PeerReports
from mpproxy.core.fleet.correlation import Trace, delay_correlation, slr_correlation
from mpproxy.core.fleet.fleet_allocator import FleetAllocator
from mpproxy.core.link.paper_policer import PaperPolicer, Unpoliced
from mpproxy.core.link.policer import FULL_PACKET_BYTES, Policer
from mpproxy.core.link.token_bucket_policer import TokenBucketPolicer
from mpproxy.core.senders.table import SenderTable
from mpproxy.core.shares.allocator import Allocator
from mpproxy.core.shares.policies import POLICIES
from mpproxy.core.tunnel.encap import TICK_NS
from mpproxy.lab.experiments.floods import OVERLOAD, jain
from mpproxy.lab.simulator import attacks, departures
from mpproxy.lab.simulator.clock import Clock
from mpproxy.lab.simulator.network import Bottleneck, SimulatedMbox
from mpproxy.lab.simulator.scenario import Scenario
from mpproxy.lab.simulator.tcp import Host, Relay, TcpFlow
from mpproxy.lab.testbed.namespaces import Report

_HEARTBEAT_NS = 250 * MS
_ATTACK_NS = 2 * SECOND  # The clients begin before this, and the attackers as long after.
_LIGHT_RATE = 5
_NEWCOMER_PACKETS = 10


class World:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.clock = Clock()
        self._random = Random(scenario.seed)
        shape = scenario.rate_bit / 8, int(scenario.buffer_ms * MS), scenario.round_trip_ms * MS
        self.links = [Bottleneck(*shape) for _ in range(scenario.links)]
        self._addresses_per_attacker = attacks.ADDRESSES if scenario.attack == "turncoat" else 1
        self._senders = scenario.clients + scenario.attackers * self._addresses_per_attacker
        #: Packets a second that the busy senders have between them.
        self.capacity = (
            scenario.links * shape[0] / FULL_PACKET_BYTES - _LIGHT_RATE * scenario.light_senders
        )
        self.groups: list[BottleneckGroup] = []
        self._traces: list[Trace] = []
        self._correlations: dict[str, list[float]] = {}
        self.mboxes = [self._mbox(number) for number in range(scenario.mboxes)]
        self._addresses = iter(range(1, 1 << 32))
        self.clients = [self._host(scenario.client_packet_bytes) for _ in range(scenario.clients)]
        for client in self.clients:
            self._open(client, self._random.randrange(_ATTACK_NS))
        self.attackers = [host for _ in range(scenario.attackers) for host in self._attacker()]
        for _ in range(scenario.light_senders):
            light = attacks.Flat([self._host()], 0, _LIGHT_RATE, scenario.parameters, self._random)
            self.clock.at(self.clock.now_ns + self._random.randrange(_ATTACK_NS), light.act)
        if self.groups:
            self.clock.every(_HEARTBEAT_NS, self._exchange_heartbeats)

    def _mbox(self, number: int) -> SimulatedMbox:
        scenario = self.scenario
        random = self._random
        table = SenderTable(self._senders + scenario.light_senders + 1, 1, b"")
        arguments = table, {0: Allocator(POLICIES[scenario.policy])}, scenario.parameters
        policer: Policer = (
            TokenBucketPolicer(*arguments, random.random)
            if scenario.profile == "default"
            else {"paper": PaperPolicer, "none": Unpoliced}[scenario.profile](*arguments)
        )
        phase_ns = random.randrange(TICK_NS) if number else 0
        mbox = SimulatedMbox(self.clock, policer, self.links[number % scenario.links], phase_ns)
        mbox.encap.trace = trace = Trace()
        self._traces.append(trace)
        if scenario.coordinate and isinstance(policer, TokenBucketPolicer):
            policer.fleet_allocator = FleetAllocator(table.size, KeyedHash(b""), scenario.seed)
            policer.hosts = {0: ""}
            self.groups.append(BottleneckGroup(policer.fleet_allocator, ["link"], trace))
        return mbox

    def _exchange_heartbeats(self) -> None:
        now_ns = self.clock.now_ns
        notes = {
            str(n): [report]
            for n, each in enumerate(self.groups)
            if (report := each.report(now_ns))
        }
        for number, group in enumerate(self.groups):
            others = {name: note for name, note in notes.items() if name != str(number)}
            group.update(PeerReports(now_ns / SECOND, str(number), others), now_ns, now_ns)

    def _host(self, size_bytes: int = FULL_PACKET_BYTES) -> Host:
        return Host(self.clock, self._random.choice(self.mboxes), next(self._addresses), size_bytes)

    def _open(self, host: Host, after_ns: int) -> TcpFlow:
        flow = TcpFlow(host)
        begin = Relay(host, flow).read if self.scenario.is_terminated else flow.push
        self.clock.at(self.clock.now_ns + after_ns, begin)
        return flow

    def _attacker(self) -> list[Host]:
        scenario = self.scenario
        random = self._random
        hosts = [self._host() for _ in range(self._addresses_per_attacker)]
        if scenario.attack == "reactive":
            for _ in range(scenario.flows):
                self._open(hosts[0], _ATTACK_NS + random.randrange(_ATTACK_NS))
        else:
            fair = self.capacity / self._senders
            flood = OVERLOAD * self.capacity / scenario.attackers
            attacker = attacks.ATTACKS[scenario.attack](
                hosts, fair, flood, scenario.parameters, random
            )
            self.clock.at(
                self.clock.now_ns + _ATTACK_NS + int(random.random() * SECOND / flood), attacker.act
            )
        return hosts

    def measure(self, report: Report) -> dict[str, Any]:
        scenario = self.scenario
        hosts = [*self.clients, *self.attackers]
        count = len(self.clients)
        total_s = scenario.settle_s + scenario.measure_s
        outage = scenario.settle_s // 2
        for second in range(scenario.settle_s):
            self.links[0].is_down = outage <= second < outage + scenario.outage_s
            self.clock.run(SECOND)
            report(second / total_s, "settling")
        self.links[0].is_down = False
        sizes = np.array([host.size_bytes for host in hosts]) / FULL_PACKET_BYTES
        counts = [np.array([host.delivered for host in hosts])]
        windows = []
        period_s = max(scenario.parameters.period_ns // SECOND, 1)
        for second in range(1, scenario.measure_s + 1):
            self.clock.run(SECOND)
            if scenario.mboxes == 2:
                self._correlate()
            if not second % period_s or second == scenario.measure_s:
                counts.append(np.array([host.delivered for host in hosts]))
                windows.append(
                    np.maximum(
                        counts[-1] - counts[-2], [self._window(host, period_s) for host in hosts]
                    )
                )
            report((scenario.settle_s + second) / total_s, "measuring")
        rates = (counts[-1] - counts[0]) * sizes / scenario.measure_s
        window = np.mean(windows, axis=0)
        fair = self.capacity / self._senders
        # While the attackers pause, all of the link is the clients' fair share.
        due = (fair + self.capacity / count) / 2 if scenario.attack == "shrew" else fair
        figures = {
            "good_share": fmean(rates[:count]) / due,
            "attacker_share": fmean(rates[count:]) / fair if self.attackers else 0,
            "link_use": rates.sum() / self.capacity,
            "jain": jain(rates.tolist()),
            "clients_jain": jain(rates[:count].tolist()),
            "slr": self.mboxes[0].policer.loss_table.slr,
            "good_window": fmean(window[:count]) / period_s / fair,
            "window_ratio": fmean(window[:count]) / (fmean(window[count:]) or 1e-9)
            if self.attackers
            else 0,
        }
        figures |= {name: median(values) for name, values in self._correlations.items()}
        return {name: round(float(value), 3) for name, value in figures.items()}

    def _window(self, host: Host, period_s: int) -> float:
        """The sender's share in packets a period, which the paper calls W_R."""
        share: int = host.mbox.policer.table.rows[host.row].share
        return share * period_s / FULL_PACKET_BYTES if self.scenario.profile == "default" else share

    def newcomer_s(self) -> float:
        """How long a client that comes now takes to send a few packets, up to half a minute."""
        host = self._host()
        began_ns = self.clock.now_ns
        flow = TcpFlow(host)
        flow.unsent = _NEWCOMER_PACKETS
        flow.push()
        while host.delivered < _NEWCOMER_PACKETS and self.clock.now_ns - began_ns < 30 * SECOND:
            self.clock.run(50 * MS)
        return (self.clock.now_ns - began_ns + host.mbox.link.round_trip_ns) / SECOND

    def _correlate(self) -> None:
        one, other = (trace.series(self.clock.now_ns) for trace in self._traces)
        for name, value in (
            ("slr_correlation", slr_correlation(one.slrs, other.slrs)),
            ("delay_correlation", delay_correlation(one.delays_ms, other.delays_ms)),
        ):
            if value is not None:  # There was enough change to tell.
                self._correlations.setdefault(name, []).append(value)


def simulate(scenario: Scenario, report: Report = lambda *_: None) -> dict[str, Any]:
    with departures.without(scenario.without):
        world = World(scenario)
        gc.disable()  # A run makes no cycles, and each collection would walk every event.
        try:
            figures = world.measure(report) | {"newcomer_s": world.newcomer_s()}
        finally:
            gc.enable()
    if world.groups:
        figures["grouped"] = round(fmean(len(each.shared_with) for each in world.groups), 1)
    return asdict(scenario) | figures
