"""The metrics of each pool of origins, and of each origin's health."""

from collections.abc import Callable, Iterator

from prometheus_client.core import Metric

from mpproxy.admin.layout import PoolUse
from mpproxy.admin.loads import Loads
from mpproxy.admin.metrics.families import MetricValues, family
from mpproxy.admin.view import View
from mpproxy.core.requests.admission_state import AdmissionState

_POOL_METRICS: dict[str, tuple[str, Callable[[AdmissionState], float]]] = {
    "overloaded": ("The value is 1 while the pool is overloaded.", lambda s: s.limits.overloaded),
    "limit": ("The mbox lets the pool have this many requests at once.", lambda s: s.limits.limit),
    "in_flight": ("The pool has this many requests in progress.", lambda s: sum(s.in_flight)),
}


def pool_metrics(view: View, loads: Loads) -> Iterator[Metric]:
    sites = view.layout.sites
    origins = view.state.origins
    states = {pool.name: origins[pool.number] for site in sites.values() for pool in site.pools}
    for name, (about, value_of) in _POOL_METRICS.items():
        values: MetricValues = {(pool,): value_of(state) for pool, state in states.items()}
        yield family(f"pool_{name}", about, "pool", values)
    yield from _own_pools(view, loads)
    up: MetricValues = {
        (host, origin): is_up
        for host, site in sites.items()
        for origin, is_up in view.health_of(site).items()
    }
    yield family("origin_up", "The value is 0 while the origin is set aside.", "site origin", up)


def _own_pools(view: View, loads: Loads) -> Iterator[Metric]:
    """Describes each site's own pool. Sites that share one each show their part of its load."""
    origins = view.state.origins
    pools = {host: site.pools[0] for host, site in view.layout.sites.items() if site.pools}
    metrics: dict[str, tuple[str, Callable[[PoolUse], float]]] = {
        "overloaded": (
            "The value is 1 while the origin is overloaded, and the policy divides its time.",
            lambda pool: origins[pool.number].limits.overloaded,
        ),
        "limit": (
            "The mbox lets the origin have this many requests at once.",
            lambda pool: origins[pool.number].limits.limit,
        ),
        "in_flight": (
            "The origin has this many of the site's requests in progress.",
            lambda pool: round(sum(origins[pool.number].in_flight) * loads.part_of(pool), 3),
        ),
        "capacity": (
            "The origin can do this many seconds of work a second. "
            "The value is only a bound until the origin is overloaded.",
            lambda pool: origins[pool.number].limits.capacity,
        ),
        "demand": (
            "The site's senders are asking the origin for this many seconds of work a second.",
            loads.demand_of,
        ),
    }
    for name, (about, value_of) in metrics.items():
        values: MetricValues = {(host,): value_of(pool) for host, pool in pools.items()}
        yield family(f"origin_{name}", about, "site", values)
