"""The metrics of ranks, of the tables of visitors, and of the waiting room."""

import time
from collections.abc import Iterator

from prometheus_client.core import Metric

from mpproxy.admin import senders
from mpproxy.admin.metrics.families import MetricValues, family
from mpproxy.admin.view import View
from mpproxy.core.senders.ranks import Rank

_UNITS = "in seconds of work a second at the origin, and in bytes a second at the link"


def rank_metrics(view: View) -> Iterator[Metric]:
    yield from _bottlenecks(view)
    origins = {s.host: view.origin_of(s) for s in view.sites.values() if "requests" in s.police}
    requests: MetricValues = {
        (host, str(rank), result): sum(own[rank] for own in by_worker)
        for host, origin in origins.items()
        for result, by_worker in (("admitted", origin.admitted), ("refused", origin.refused))
        for rank in Rank
    }
    about = "This many of each rank's requests have been admitted to the origin, or refused."
    yield family("rank_requests_total", about, "site rank result", requests)
    yield family(
        "waiting_room_senders",
        "This many senders have been turned away, and are due back.",
        "site",
        {(host,): each.line.length * each.limits.has_line for host, each in origins.items()},
    )
    tables = view.state.visitors
    yield family(
        "visitors_known",
        "The mbox knows this many regulars, and this many logins of members.",
        "table",
        {(table.name,): table.count(int(time.time())) for table in tables},
    )
    yield family(
        "visitors_turned_away_total",
        "A visitor has not been remembered this many times, because its table was too full.",
        "table",
        {(table.name,): table.turned_away for table in tables},
    )


def _bottlenecks(view: View) -> Iterator[Metric]:
    table = view.state.table
    uses = {}
    for number, site in view.sites.items():
        if "requests" in site.police:
            uses[site.host, "origin"] = senders.origin_use(table, number)
        if view.link_of(site):
            uses[site.host, "link"] = senders.link_use(table, number, site)
    ranks = {
        (*place, each["rank"]): each
        for place, use in uses.items()
        for each in senders.by_rank(use, table)
    }
    for name, about in (
        ("senders", "Each rank has this many active senders."),
        ("demand", f"Each rank has lately asked for this much, {_UNITS}."),
        ("served", f"Each rank has lately been given this much, {_UNITS}."),
    ):
        values: MetricValues = {labels: each[name] for labels, each in ranks.items()}
        yield family(f"rank_{name}", about, "site bottleneck rank", values)
