"""Attackers that ignore loss. Adaptive ones may read their own row, which no real one can."""

from random import Random

from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.link.parameters import Parameters
from mpproxy.core.tunnel.encap import TICK_NS
from mpproxy.lab.simulator.clock import START_NS
from mpproxy.lab.simulator.tcp import Host

ADDRESSES = 4  # How many addresses a `turncoat` attacker takes turns at.


class Flat:
    """Floods steadily. `fair` and `flood` are rates of one attacker, in packets a second."""

    def __init__(
        self, hosts: list[Host], fair: float, flood: float, parameters: Parameters, random: Random
    ) -> None:
        self._hosts = hosts
        self._host = hosts[0]
        self._clock = hosts[0].clock
        self._fair = fair
        self._flood = flood
        self._parameters = parameters
        self._random = random
        self._row = self._host.mbox.policer.table.rows[self._host.row]

    def act(self) -> None:
        self._send(self._rate())

    def _rate(self) -> float:
        return self._flood

    def _send(self, rate: float) -> None:
        self._host.mbox.send(self._host, self._host.row)
        gap_ns = int(SECOND / rate * (0.5 + self._random.random()))
        self._clock.at(self._clock.now_ns + gap_ns, self.act)

    def _pause(self, for_ns: int) -> None:
        self._clock.at(self._clock.now_ns + for_ns, self.act)


class Shrew(Flat):
    """Floods for a second and pauses for a second, in step with the other attackers."""

    def act(self) -> None:
        if (phase_ns := (self._clock.now_ns - START_NS) % (2 * SECOND)) < SECOND:
            self._send(self._flood)
        else:
            self._pause(2 * SECOND - phase_ns + int(self._random.random() * SECOND / self._flood))


class Sampled(Flat):
    """Keeps to its share while its packets may be samples, and floods for the period's rest."""

    def _rate(self) -> float:
        row = self._row
        own = self._parameters
        left_ns = row.period_start_ns + own.period_ns - self._clock.now_ns
        is_unseen = left_ns > 0 and (
            row.issued >= own.max_samples or left_ns < own.feedback_wait_ns
        )
        return self._flood if is_unseen else 0.9 * self._fair


class Ticked(Flat):
    """Stays silent until it counts as idle, then bursts just after the control loop has run."""

    def act(self) -> None:
        gap_ns = max(8 * TICK_NS, int(5 * SECOND / self._fair) // TICK_NS * TICK_NS)
        if (phase_ns := (self._clock.now_ns - START_NS) % gap_ns) >= MS:
            for _ in range(round(self._flood * gap_ns / SECOND) if phase_ns < TICK_NS else 0):
                self._host.mbox.send(self._host, self._host.row)
        self._pause(gap_ns - phase_ns + MS + self._random.randrange(10 * MS))


class AddressRotating(Flat):
    """Floods from one address for half a period, and moves on before its loss is recorded."""

    def _rate(self) -> float:
        turn = (self._clock.now_ns - START_NS) // (self._parameters.period_ns // 2)
        self._host = self._hosts[turn % len(self._hosts)]
        return self._flood


class Careful(Flat):
    """Sends as fast as it can with a loss just under the threshold, so it keeps best effort."""

    _pace = _judged_ns = 0.0

    def _rate(self) -> float:
        row = self._row
        most = self._parameters.loss_threshold
        self._pace = self._pace or self._fair
        if self._clock.now_ns - self._judged_ns > 100 * MS:
            is_near = max(row.dropped_packets / (row.received_packets or 1), row.llr) > 0.8 * most
            self._pace = min(
                max(self._pace * (0.9 if is_near else 1.05), 0.9 * self._fair), self._flood
            )
            self._judged_ns = self._clock.now_ns
        return self._pace


ATTACKS = {
    "flat": Flat,
    "shrew": Shrew,
    "sampled": Sampled,
    "ticked": Ticked,
    "turncoat": AddressRotating,
    "careful": Careful,
}
