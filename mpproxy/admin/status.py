"""Builds a daemon's status, for `mpproxy status` and the dashboard."""

import time
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

from mpproxy.admin import senders
from mpproxy.admin.history import History
from mpproxy.admin.view import View
from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.numbering import pool_name
from mpproxy.config.schema.site import Site

VERSION = version("mpproxy")


def status_of(view: View, history: History) -> dict[str, Any]:
    """Returns the body of `/api/v1/status`."""
    front = view.config.front
    member = view.member
    dead = view.dead()
    status: dict[str, Any] = {
        "version": VERSION,
        "role": "chm" if isinstance(view.config, ChmConfig) else "mbox",
        "healthy": not dead,
        "dead": dead,
        "dry_run": bool(front and front.dry_run),
        "reload_failed": view.state.config.reload_failed,
        "reload_failure": view.state.config.reload_failure or None,
        "engine": view.engine.engine or None,
        "connections": view.state.connections.open.total,
        "blocks": len(view.blocklist.in_force()),
        "regulars": view.state.visitors.regulars.count(int(time.time())),
        "logins": view.state.visitors.members.count(int(time.time())),
        "fleet": member
        and {"name": member.name, "connected": member.is_connected, "others": member.others},
        "multipath_down": view.mboxes_down,
        "sites": [_site(view, history, number, site) for number, site in view.sites.items()],
    }
    if isinstance(view.config, ChmConfig):
        status["packets_refused"] = view.engine.refused
        status["mboxes"] = [
            {"address": address, "delivered_bytes": size, "heard_s_ago": ago and round(ago, 1)}
            for address, (size, ago) in view.engine.mboxes.items()
        ]
    return status


def _site(view: View, history: History, number: int, site: Site) -> dict[str, Any]:
    assert view.config.front
    table = view.state.table
    now = history.latest(site.host)
    prefix_lengths = view.config.front.senders.prefix_lengths()
    about: dict[str, Any] = {
        "host": site.host,
        "policy": site.policy.text,
        "under_pressure": view.state.pressure.is_on(number, time.monotonic_ns()),
        "per_second": {
            name: now.get(name, 0) for name in ("served", "refused", "redirected", "failed")
        },
        "origin": None,
        "routes": [],
        "origins_down": [origin for origin, is_up in view.health_of(site).items() if not is_up],
        "link": None,
    }
    if "requests" in site.police:
        about["origin"], *about["routes"] = _pools(view, site)
        about["origin"]["demand"] = now.get("origin_demand", 0)
    if link := view.link_of(site):
        about["link"] = {
            "is_full": link.is_full,
            "capacity": round(link.capacity) if link.is_full else None,
            "demand": round(link.demand),
            "chm": link.chm,
            "trouble": link.trouble or None,
            "slr": round(link.slr, 3),
            "shared_with": link.shared_with,
        } | senders.top_senders_and_ases(
            senders.link_use(table, number, site),
            table,
            site,
            prefix_lengths,
            link.is_full or site.profile == "paper",
        )
    return about


def _pools(view: View, site: Site) -> Iterator[dict[str, Any]]:
    """Yields the site's use of its own pool of origins, and then of its routes' pools."""
    assert view.config.front
    table, numbering = view.state.table, view.config.front.numbering
    prefix_lengths = view.config.front.senders.prefix_lengths()
    scopes = {pool_name(site, each): numbering.scope_of(site, each) for each in site.destinations}
    for pool, scope in scopes.items():
        state = view.state.origins[numbering.pools[pool]]
        limits = state.limits
        use = senders.origin_use(table, scope)
        yield {
            "pool": pool,
            "is_full": limits.is_full,
            "capacity": round(limits.capacity, 3) if limits.overloaded else None,
            "demand": round(float(use.demand.sum()), 3),
            "limit": limits.limit,
            "in_flight": sum(state.in_flight),
            "waiting_room": state.line.length if limits.has_line else None,
        } | senders.top_senders_and_ases(use, table, site, prefix_lengths, limits.is_full)
