"""The metrics of each pool of origins, and of each origin's health."""

from collections.abc import Callable, Iterator

from prometheus_client.core import Metric

from mpproxy.admin.metrics.families import MetricValues, family
from mpproxy.admin.view import View
from mpproxy.core.requests.admission_state import AdmissionState

_POOL_METRICS: dict[str, tuple[str, Callable[[AdmissionState], float]]] = {
    "overloaded": ("The value is 1 while the pool is overloaded.", lambda s: s.limits.overloaded),
    "limit": ("The mbox lets the pool have this many requests at once.", lambda s: s.limits.limit),
    "in_flight": ("The pool has this many requests in progress.", lambda s: sum(s.in_flight)),
}


def pool_metrics(view: View) -> Iterator[Metric]:
    states = {name: view.state.origins[pool.number] for name, pool in view.pools.items()}
    for name, (about, value_of) in _POOL_METRICS.items():
        values: MetricValues = {(pool,): value_of(state) for pool, state in states.items()}
        yield family(f"pool_{name}", about, "pool", values)
    up: MetricValues = {
        (site.host, origin): is_up
        for site in view.sites.values()
        for origin, is_up in view.health_of(site).items()
    }
    yield family("origin_up", "The value is 0 while the origin is set aside.", "site origin", up)
