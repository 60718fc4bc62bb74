"""The default profile with one of its departures from the paper undone."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

from mpproxy.core.base.units import SECOND
from mpproxy.core.base.verdicts import Verdict
from mpproxy.core.link import budget, token_bucket_policer
from mpproxy.core.link.capacity import CapacityEstimator
from mpproxy.core.link.loss_table import LossTable
from mpproxy.core.link.meter import Sample
from mpproxy.core.link.parameters import Parameters
from mpproxy.core.link.policer import FULL_PACKET_BYTES
from mpproxy.core.link.token_bucket_policer import TokenBucketPolicer
from mpproxy.core.senders.table import Row
from mpproxy.lab.simulator.tcp import Relay

_PERIOD_NS = Parameters().period_ns


def _last_deliveries(self: Any, sample: Sample, now_ns: int) -> None:
    self.samples = [s for s in getattr(self, "samples", ()) if now_ns - s.end_ns < _PERIOD_NS] + [
        sample
    ]
    delivered = sum(each.sent_bytes - each.lost_bytes for each in self.samples)
    self.capacity = delivered * SECOND / sum(each.delivered_ns for each in self.samples)
    self.limited = True
    self._congested_ns = now_ns


def _all_backlogged(measure: Callable[..., Any]) -> Callable[..., Any]:
    def instead(*arguments: Any) -> Any:
        demand, quiet = measure(*arguments)
        return np.full_like(demand, np.inf), quiet

    return instead


def _by_loss_alone(self: TokenBucketPolicer, now_ns: int) -> bool:
    return self.loss_table.slr < self.parameters.loss_threshold


def _by_the_period(classify: Callable[..., Verdict]) -> Callable[..., Verdict]:
    def instead(self: TokenBucketPolicer, row: Row, size_bytes: int, now_ns: int) -> Verdict:
        window = (row.share or self.newcomer_shares[row.site]) * _PERIOD_NS // SECOND
        row.paid_until_ns = now_ns + (0 if row.forwarded_bytes < window else _PERIOD_NS)
        verdict = classify(self, row, size_bytes, now_ns)
        row.paid_until_ns = now_ns + token_bucket_policer.BUCKET_NS  # Marks it as backlogged.
        return verdict

    return instead


def _nothing_at_first(classify: Callable[..., Verdict]) -> Callable[..., Verdict]:
    def instead(self: TokenBucketPolicer, row: Row, size_bytes: int, now_ns: int) -> Verdict:
        if row.periods_closed or not self.ceiling or self._takes_best_effort(now_ns):
            return classify(self, row, size_bytes, now_ns)
        return Verdict.DROP_OVER_SHARE

    return instead


#: For each departure, the patches that undo it: an object, an attribute, and the replacement.
#: The keys are labels in the report, where "a crowd" is the sub-packet regime.
DEPARTURES: dict[str, Callable[[], list[tuple[Any, str, Any]]]] = {
    "token bucket": lambda: [
        (TokenBucketPolicer, "_classify", _by_the_period(TokenBucketPolicer._classify))
    ],
    "probing": lambda: [(CapacityEstimator, "observe", _last_deliveries)],
    "leftovers": lambda: [
        (TokenBucketPolicer, "_measure_demand", _all_backlogged(TokenBucketPolicer._measure_demand))
    ],
    "delay stops best effort": lambda: [(TokenBucketPolicer, "_takes_best_effort", _by_loss_alone)],
    "newcomer's share": lambda: [
        (TokenBucketPolicer, "_classify", _nothing_at_first(TokenBucketPolicer._classify))
    ],
    "samples by lot": lambda: [(TokenBucketPolicer, "_samples", lambda *_: True)],
    "lively SLR": lambda: [
        (
            token_bucket_policer,
            "LossTable",
            lambda parameters, closes_on_timeout: LossTable(parameters, closes_on_timeout=False),
        )
    ],
    "bytes": lambda: [(token_bucket_policer, "MIN_CHARGE_BYTES", FULL_PACKET_BYTES)],
    "front end's pacing": lambda: [(Relay, "paces", False)],
    "lossy senders' terms": lambda: [
        (token_bucket_policer, "_LOSSY_BACKLOG_NS", 1 << 62),
        (token_bucket_policer, "_hold_back", lambda *_: None),
    ],
    "a crowd's budget": lambda: [(budget, "_SUB_PACKET_NS", 1 << 62)],
    "a crowd's best effort": lambda: [(TokenBucketPolicer, "_takes_best_effort", lambda *_: False)],
    "a crowd's one packet": lambda: [(token_bucket_policer, "_PULSE", 0)],
}


@contextmanager
def without(departure: str) -> Iterator[None]:
    with ExitStack() as stack:
        for change in DEPARTURES[departure]() if departure else ():
            stack.enter_context(patch.object(*change))
        yield
