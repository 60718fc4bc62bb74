"""`profile: paper`: the paper's Algorithm 1, for comparison."""

from collections.abc import Mapping

import numpy as np

from mpproxy.core.allotment import Allotment
from mpproxy.core.ctable import CTable
from mpproxy.core.parameters import Parameters
from mpproxy.core.policer import Policer
from mpproxy.core.policies import natural
from mpproxy.core.table import LOSSY, Floats, Indices, Row, Rows, SenderTable
from mpproxy.core.verdicts import Verdict


class PaperPolicer(Policer):
    """A share is a window of packets for one period, set from what the last one delivered."""

    def __init__(
        self, table: SenderTable, policies: Mapping[int, Allotment], parameters: Parameters
    ) -> None:
        super().__init__(table, policies, parameters, CTable(parameters, lively=False))

    def _classify(self, row: Row, size_bytes: int, now_ns: int) -> Verdict:
        if row.received_packets < row.share:
            return Verdict.PRIVILEGED
        if self.ctable.slr < self.parameters.loss_threshold and not row.flags & LOSSY:
            return Verdict.BEST_EFFORT
        return Verdict.DROP_OVER_SHARE

    def _samples(self, row: Row, size_bytes: int, unissued: int, left_ns: int) -> bool:
        return True

    def _delivered(self, rows: Rows, closing: Indices, packets: Floats, arrived: Floats) -> Floats:
        return packets

    def _allocate(self, rows: Rows, active: Indices, closed: Indices, now_ns: int) -> None:
        if not len(closed):
            return
        recent = active[rows["last_packet_ns"][active] > now_ns - 2 * self.parameters.period_ns]
        equal = rows["delivered"][recent].sum(dtype=np.float64) / max(len(recent), 1)
        for site, allotment in self.policies.items():
            own = recent[rows["site"][recent] == site]
            shares = delivered = rows["delivered"][own]
            # The paper's natural share is simply what the last period delivered.
            if len(own) and (allotment.policy is not natural or allotment.tiers):
                demand = np.full(len(own), np.inf, np.float32)
                capacity = float(equal * len(own))
                shares = allotment.divide(capacity, rows, own, demand, delivered, rows["llr"][own])
            is_due = np.isin(own, closed)
            rows["share"][own[is_due]] = np.rint(shares[is_due])


class Unpoliced(PaperPolicer):
    """For a tunnel whose packets are not policed: all are stamped, and none is dropped."""

    def _classify(self, row: Row, size_bytes: int, now_ns: int) -> Verdict:
        return Verdict.PRIVILEGED
