"""Each site's rates over the last five minutes, for the dashboard's charts."""

import time
from collections import Counter, defaultdict, deque

from mpproxy.admin.view import View
from mpproxy.config.schema.site import Site
from mpproxy.core.base.verdicts import Refusal, Verdict
from mpproxy.proxy.counters import REFUSALS

_POINTS = 300  # One point for each second.
_SENT = Verdict.PRIVILEGED, Verdict.BEST_EFFORT
_DROPPED = (
    *(verdict for verdict in Verdict if verdict not in _SENT),
    Refusal.BLOCKED,
    Refusal.SHUNNED,
)
_FAILURES = "origin_down", "origin_too_slow"

Point = dict[str, float | None]


class History:
    """Samples the daemon's counters, and keeps their rates as a series of points for each host."""

    def __init__(self, view: View) -> None:
        self._view = view
        self.points: defaultdict[str, deque[Point]] = defaultdict(lambda: deque(maxlen=_POINTS))
        self._totals: dict[str, dict[str, float]] = {}
        self._at = time.monotonic()

    def latest(self, host: str) -> Point:
        return self.points[host][-1] if self.points[host] else {}

    def sample(self) -> None:
        """Adds a point for each site, with the rates since the previous call."""
        before = self._at
        self._at = time.monotonic()
        earlier = self._totals
        sites = self._view.sites
        self._totals = {site.host: self._totals_of(number, site) for number, site in sites.items()}
        for host in self.points.keys() - self._totals.keys():
            del self.points[host]
        for site in sites.values():
            if not (old := earlier.get(site.host)):
                continue
            point: Point = {
                name: round(max(total - old.get(name, total), 0) / (self._at - before), 3)
                for name, total in self._totals[site.host].items()
            }
            limits = self._view.origin_of(site).limits
            link = self._view.link_of(site)
            point["origin_capacity"] = round(limits.capacity, 3) if limits.overloaded else None
            if link:
                point["link_capacity"] = round(link.capacity) if link.is_full else None
                point["link_demand"] = round(link.demand)
            self.points[site.host].append(point | {"time": round(time.time())})

    def _totals_of(self, number: int, site: Site) -> dict[str, float]:
        """Returns a site's cumulative counters. A dry run's would-be refusals count as refusals."""
        counts = self._view.state.request_counters.of(number)
        work = self._view.origin_of(site).sum_totals()
        totals = {
            "served": counts.outcomes["relayed"],
            "refused": sum(counts.outcomes[reason] + counts.spared[reason] for reason in REFUSALS),
            "redirected": counts.outcomes["redirect"] + counts.spared["redirect"],
            "failed": sum(counts.outcomes[reason] for reason in _FAILURES),
            "origin_demand": work.spent_s + work.lost_s,
            "origin_use": work.spent_s,
        }
        if link := self._view.link_of(site):
            verdicts = Counter(link.verdicts)
            totals["packets_sent"] = sum(verdicts[verdict] for verdict in _SENT)
            totals["packets_dropped"] = sum(verdicts[verdict] for verdict in _DROPPED)
        return totals
