"""The victim's policies: functions from arrays that describe senders to an array of shares."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpproxy.core.table import Floats

_LEAST_WEIGHT = 0.05  # Of an equal share: enough for a sender to earn a better history.


class Claims(NamedTuple):
    """One entry for each active sender. Rates have the unit of the capacity."""

    demand: Floats  # Infinite for a sender that would use more than it has.
    delivered: Floats  # What reached the victim in its last period; zero for a newcomer.
    llr: Floats


Policy = Callable[[float, Claims], Floats]


def max_min(capacity: float, demand: Floats, weight: Floats) -> Floats:
    """Weighted max-min shares: what light senders leave goes to the others.

    A light sender's share is not cut down to its demand. It is what the sender would get by
    asking for more, so that it can speed up without waiting for the next tick.
    """
    needs = demand / weight
    order = np.argsort(needs)
    # Candidate i is the level if the i lightest senders have all they ask, and the rest share.
    taken = np.concatenate(([0.0], np.cumsum(demand[order][:-1], dtype=np.float64)))
    sharing = np.cumsum(weight[order][::-1], dtype=np.float64)[::-1]
    level = float(np.max((capacity - taken) / sharing))
    shares: Floats = np.minimum(weight * level, capacity).astype(np.float32)
    return shares


def per_sender(capacity: float, claims: Claims) -> Floats:
    """Every sender is worth the same."""
    return max_min(capacity, claims.demand, np.ones_like(claims.demand))


def natural(capacity: float, claims: Claims) -> Floats:
    """A sender is worth what it has been delivering, less its record of loss."""
    equal = capacity / len(claims.demand)
    earned = np.maximum(claims.delivered * (1 - claims.llr) / equal, _LEAST_WEIGHT)
    weight = np.where(claims.delivered > 0, earned, 1 - claims.llr + _LEAST_WEIGHT * claims.llr)
    return max_min(capacity, claims.demand, weight.astype(np.float32))


POLICIES: dict[str, Policy] = {"natural": natural, "per_sender": per_sender}
