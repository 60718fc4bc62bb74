"""The metrics of ranks, of the tables of visitors, and of the waiting room."""

import time
from collections.abc import Iterator

from prometheus_client.core import Metric

from mpproxy.admin import senders
from mpproxy.admin.loads import Loads
from mpproxy.admin.metrics.families import MetricValues, family
from mpproxy.admin.view import View
from mpproxy.core.senders.ranks import Rank

_UNITS = "in seconds of work a second at the origin, and in bytes a second at the link"


def rank_metrics(view: View, loads: Loads) -> Iterator[Metric]:
    yield from _bottlenecks(view, loads)
    sites = {host: site for host, site in view.layout.sites.items() if site.pools}
    origins = {host: view.state.origins[site.pools[0].number] for host, site in sites.items()}
    totals = {host: view.state.request_counters.of(site.number) for host, site in sites.items()}
    requests: MetricValues = {
        (host, str(rank), result): counts[rank]
        for host, own in totals.items()
        for result, counts in (("admitted", own.admitted), ("refused", own.refused))
        for rank in Rank
    }
    about = "This many of each rank's requests have been admitted to the origin, or refused."
    yield family("rank_requests_total", about, "site rank result", requests)
    yield family(
        "waiting_room_senders",
        "This many senders have been turned away, and are due back.",
        "site",
        {
            (host,): round(each.line.length * loads.part_of(sites[host].pools[0]))
            * each.limits.has_line
            for host, each in origins.items()
        },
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


def _bottlenecks(view: View, loads: Loads) -> Iterator[Metric]:
    table = view.state.table
    links = view.links
    uses = {}
    for host, site in view.layout.sites.items():
        if site.pools:
            uses[host, "origin"] = loads.origin_use(site, site.pools[0])
        if host in links:
            uses[host, "link"] = loads.link_use(site)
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
