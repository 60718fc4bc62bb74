"""Prometheus metrics. Every label's values come from the configuration or from a fixed list."""

import time
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from mpproxy.admin.history import History
from mpproxy.admin.kernel_drops import kernel_drops
from mpproxy.admin.status import VERSION
from mpproxy.admin.view import View
from mpproxy.config.schema.chm import ChmConfig
from mpproxy.core.base.verdicts import Refusal, Verdict
from mpproxy.proxy.counters import BUCKETS_S, NO_SITE, REFUSALS

# So that rate() sees the first.
_ALWAYS = {"relayed", "redirect", "origin_down", "origin_too_slow", *REFUSALS}

_Values = Mapping[tuple[str, ...], float]


def _family(name: str, about: str, labels: str, values: _Values | float) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"mpproxy_{name}", about, labels=labels.split())
    for key, value in values.items() if isinstance(values, Mapping) else [((), values)]:
        family.add_metric(key, float(value))
    return family


class Metrics:
    def __init__(self, view: View, history: History) -> None:
        self._view, self._history = view, history

    def collect(self) -> Iterable[Metric]:
        view, engine = self._view, self._view.engine
        role = "chm" if isinstance(view.config, ChmConfig) else "mbox"
        yield _family(
            "info", "Always 1.", "version role engine", {(VERSION, role, engine.engine): 1}
        )
        yield _family("healthy", "As /healthz.", "", not view.dead())
        yield _family(
            "reload_failed", "The last reload has failed.", "", view.state.config.reload_failed
        )
        drops = kernel_drops(engine.queues, len(engine.links))
        yield _family(
            "kernel_drops_total",
            "Packets dropped from a queue of the kernel's.",
            "queue",
            {(q,): n for q, n in drops.items()},
        )
        if view.config.front:
            yield from self._front()
            yield from self._origins()
        if engine.links:
            yield from self._links()
        if role == "chm":
            yield from self._chm()
        if (front := view.config.front) and front.multipath:
            up: _Values = {(n,): n not in view.mboxes_down for n in front.multipath.mboxes}
            yield _family("multipath_mbox_up", "It passes the health checks.", "mbox", up)
        if member := view.member:
            yield _family("fleet_connected", "Redis answers.", "", member.is_connected)
            yield _family(
                "fleet_others", "The other mboxes that are heard.", "", len(member.others)
            )

    def _front(self) -> Iterator[Metric]:
        view, table, now_ns = self._view, self._view.state.table, time.monotonic_ns()
        assert view.config.front
        hosts = {number: site.host for number, site in view.sites.items()}
        totals = {
            host: view.state.request_counters.of(n) for n, host in (hosts | {NO_SITE: ""}).items()
        }
        for name, about, part in (
            ("requests_total", "Requests, by the outcome that the access log has.", 0),
            (
                "would_refuse_total",
                "In a dry run: requests, by the outcome that they were spared.",
                1,
            ),
        ):
            counts = {host: (each.outcomes, each.spared)[part] for host, each in totals.items()}
            values: _Values = {
                (h, o): n for h in counts for o, n in counts[h].items() if n or (h and o in _ALWAYS)
            }
            yield _family(name, about, "site outcome", values)
        about = "From a relayed request's head to the end of its response."
        durations = HistogramMetricFamily(
            "mpproxy_request_duration_seconds", about, labels=["site"]
        )
        for host in hosts.values():
            buckets = zip(
                (*map(str, BUCKETS_S), "+Inf"), accumulate(totals[host].buckets), strict=True
            )
            durations.add_metric([host], list(buckets), totals[host].seconds)
        yield durations
        pressed: _Values = {
            (host,): view.state.pressure.is_on(n, now_ns) for n, host in hosts.items()
        }
        yield _family(
            "site_under_pressure",
            "It is short of something, or was within a minute.",
            "site",
            pressed,
        )
        yield _family("dry_run", "Nothing is being refused.", "", view.config.front.dry_run)
        yield _family("connections", "From clients.", "", view.state.connections.total)
        yield _family(
            "connections_max", "limits.connections.", "", view.config.front.limits.connections
        )
        yield _family(
            "senders", "Rows that have been given out.", "", len(table.array) - table.sites
        )
        yield _family("senders_max", "senders.max.", "", table.size - table.sites)
        yield _family(
            "blocks", "In force, from the API or the fleet.", "", len(view.blocklist.in_force())
        )

    def _origins(self) -> Iterator[Metric]:
        view, latest = self._view, self._history.latest
        origins = {
            s.host: view.state.origins[n] for n, s in view.sites.items() if "requests" in s.police
        }
        for name, about, value in (
            ("overloaded", "Its time is being divided.", lambda h: origins[h].limits.overloaded),
            ("limit", "Requests that it may have at once.", lambda h: origins[h].limits.limit),
            ("in_flight", "Requests that it has.", lambda h: sum(origins[h].in_flight)),
            (
                "capacity",
                "Seconds of work a second. Only a bound until it is overloaded.",
                lambda h: origins[h].limits.capacity,
            ),
            (
                "demand",
                "Seconds of work a second that are asked of it.",
                lambda h: latest(h).get("origin_demand") or 0,
            ),
        ):
            yield _family(
                f"origin_{name}", about, "site", {(host,): value(host) for host in origins}
            )

    def _links(self) -> Iterator[Metric]:
        links, reasons = self._view.engine.links, (*Verdict, *Refusal)
        counts: _Values = {
            (link.chm, str(r)): link.verdicts.get(r, 0) for link in links for r in reasons
        }
        yield _family("packets_total", "Packets, by what became of them.", "chm verdict", counts)
        for name, about, values in (
            ("up", "Feedback comes back.", [not link.trouble for link in links]),
            ("full", "It is being divided.", [link.is_full for link in links]),
            (
                "capacity_bytes_per_second",
                "A lower bound, unless it is full.",
                [link.capacity for link in links],
            ),
            ("demand_bytes_per_second", "What senders offer.", [link.demand for link in links]),
            ("loss_ratio", "The SLR.", [link.slr for link in links]),
            ("mtu_bytes", "The largest packet that arrives.", [link.working_mtu for link in links]),
            (
                "clock_lead_seconds",
                "Of the CHM's over ours.",
                [link.clock_lead_s or 0 for link in links],
            ),
            (
                "shared_with",
                "Other mboxes behind its bottleneck.",
                [len(link.shared_with) for link in links],
            ),
        ):
            yield _family(
                f"link_{name}",
                about,
                "chm",
                {(k.chm,): v for k, v in zip(links, values, strict=True)},
            )

    def _chm(self) -> Iterator[Metric]:
        engine = self._view.engine
        refused: _Values = {(str(reason),): engine.refused.get(reason, 0) for reason in Refusal}
        yield _family("chm_refused_packets_total", "By the reason.", "reason", refused)
        delivered: _Values = {(mbox,): size for mbox, (size, _) in engine.mboxes.items()}
        yield _family("chm_received_bytes_total", "Through each mbox's tunnel.", "mbox", delivered)
        heard: _Values = {
            (m,): ago is not None and ago < 3 for m, (_, ago) in engine.mboxes.items()
        }
        yield _family("chm_mbox_up", "It was heard within 3 s.", "mbox", heard)
