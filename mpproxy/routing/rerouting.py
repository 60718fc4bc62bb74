"""What it costs, in AS hops, to send a victim's traffic through a cloud."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpproxy.routing.relationships import Neighbours, Numbers, Topology

_NO_ROUTE = -1


class Cost(NamedTuple):
    """The length of the paths through the cloud, compared with the direct paths."""

    mean_extra_hops: float
    fraction_shorter: float
    fraction_equal: float
    pairs: int  # The pairs of a source and a victim that have both routes.
    pairs_without_route: int


def hops_to(topology: Topology, destination: int) -> Numbers:
    """Returns the AS hops from every AS to `destination`, or -1 where there is no route.

    Routing is valley-free (Gao-Rexford). An AS prefers a customer's route to a peer's, a peer's to
    a provider's, and then the shortest. It exports only customers' routes to peers and providers.
    """
    hops = np.full(len(topology.asns), _NO_ROUTE, np.int32)
    hops[destination] = 0
    _spread(hops, hops, topology.providers)
    _spread(hops, hops.copy(), topology.peers)
    _spread(hops, hops, topology.customers)
    return hops


def _spread(hops: Numbers, offers: Numbers, to: Neighbours) -> None:
    """Gives the routes in `offers` to neighbours that have none, the shortest first."""
    length = 0
    longest = int(offers.max())
    while length <= longest:
        takers = to.of(np.flatnonzero(offers == length))
        hops[takers := takers[hops[takers] == _NO_ROUTE]] = length = length + 1
        if len(takers) and offers is hops:
            longest = max(longest, length)


def sample_victims(topology: Topology, cloud: int, count: int, seed: int) -> dict[str, list[int]]:
    """Picks random victims: half stub ASes and half transit ASes, or as many as there are."""
    random = np.random.default_rng(seed)
    is_stub = topology.customers.counts == 0
    kinds = {"stub": np.flatnonzero(is_stub), "transit": np.flatnonzero(~is_stub)}
    return {
        kind: random.permutation(own[own != cloud])[: -(-count // 2)].tolist()
        for kind, own in kinds.items()
    }


def cost_of(
    topology: Topology, cloud: int, victims: Sequence[int], step: Callable[[], None]
) -> Cost | None:
    """Returns the cost over all sources but the cloud and the victim, or None if none is routed.

    `step` is called after each victim, to report progress.
    """
    to_cloud = hops_to(topology, cloud)
    totals = np.zeros(4, np.int64)
    for victim in victims:
        direct = hops_to(topology, victim)
        is_routed = (direct > 0) & (to_cloud > 0) & (direct[cloud] > 0)
        extra = (to_cloud + direct[cloud] - direct)[is_routed]
        totals += np.array([extra.sum(), (extra < 0).sum(), (extra == 0).sum(), len(extra)])
        step()
    if not (pairs := int(totals[3])):
        return None
    mean, shorter, equal = (totals[:3] / pairs).tolist()
    return Cost(mean, shorter, equal, pairs, len(victims) * (len(to_cloud) - 2) - pairs)
