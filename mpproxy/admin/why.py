"""Why one address is being refused, if it is."""

import time
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import numpy as np

from mpproxy.admin import senders
from mpproxy.admin.view import View
from mpproxy.config.schema.blocks import Blocked, blocked_matches
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.core.base.addresses import Address
from mpproxy.core.base.units import SECOND
from mpproxy.core.requests.order.visits import is_visiting
from mpproxy.core.requests.order.waiting_line import KEPT_S
from mpproxy.core.senders.blocklist import Target
from mpproxy.core.senders.identity import Sender
from mpproxy.core.senders.ranks import Rank
from mpproxy.core.senders.table import Indices
from mpproxy.core.senders.visitor_table import NOT_YET
from mpproxy.http.replies import ERROR_PAGES
from mpproxy.proxy.counters import NO_SITE
from mpproxy.proxy.visitors.directory import Directory
from mpproxy.runtime.address_matcher import AddressMatcher

_RECENT_S = 600  # A sender's last refusal is reported for this long.
_NOTABLE_LOSS = 0.05  # A sender over its share is reported only if it loses more than this.

_Reasons = Iterator[tuple[str, str]]  # Each reason's name, and a sentence that explains it.


def why(view: View, config: MboxConfig, address: Address) -> dict[str, Any]:
    """Returns the body of `/api/v1/why`: for each site, the reasons and the sender's usage."""
    sender = config.senders.prefix_lengths().sender(address)
    asn = config.as_table(address) if config.as_table else 0
    sites = []
    for number, site in view.sites.items():
        uses = _uses(view, number, site, sender)
        reasons = [
            *_blocks(view, config, site, address, asn),
            *_limits(view, config, sender),
            *_shares(uses),
            *_last_refusal(view, number, sender),
        ]
        said = [{"reason": reason, "detail": detail} for reason, detail in reasons]
        sites.append(
            {"host": site.host, "reasons": said} | uses | _rank(view, number, site, sender)
        )
    return {"address": str(address), "asn": asn or None, "dry_run": config.dry_run, "sites": sites}


def _rank(view: View, number: int, site: Site, sender: Sender) -> dict[str, Any]:
    """Returns the address's rank. A member is known by its login, and not by an address."""
    assert view.config.front
    table, now = view.state.table, time.monotonic()
    directory = Directory(view.state.visitors.regulars, view.config.front.secrets, site.host)
    keys = directory.keys_of_sender(sender) + directory.keys_of_sender(sender.weakened())
    entry = directory.find(keys, int(time.time())) if site.regulars else None
    since_s = entry.since_s if entry and entry.since_s != NOT_YET else None
    rank = Rank.REGULAR if since_s else Rank.NEWCOMER
    waited_s = None
    for index in _rows(view, number, sender).tolist():
        visit = table.visit_rows[index]
        if senders.rank_of(table, index) is Rank.PREMIUM:
            rank = Rank.PREMIUM
        rank = max(rank, Rank.VISIT if is_visiting(visit, now) else rank)
        if visit.line_since and now < visit.due_at + KEPT_S:
            waited_s = round(now - visit.line_since)
    return {"rank": str(rank), "regular_since": since_s, "in_line_s": waited_s}


def _blocks(view: View, config: MboxConfig, site: Site, address: Address, asn: int) -> _Reasons:
    def covers(target: Target) -> bool:
        return target == asn if isinstance(target, int | bytes) else address in target

    for target in config.block.covering(address, asn) + site.block.covering(address, asn):
        yield "blocked", f"The configuration blocks {Blocked(target)}."
    for match in blocked_matches(config.block, site.block):
        if not match.names_requests and AddressMatcher(match, config.as_table)(address):
            names = (*match.network_file, *match.network.around(address), *map(Blocked, match.asn))
            yield "blocked", f"The configuration blocks {', '.join(map(str, names))}."
    for block in view.blocklist.in_force():
        if view.blocklist.host_of(block) in ("", site.host) and covers(block.what):
            until = (
                block.expires and f"until {datetime.fromtimestamp(block.expires, UTC):%F %T} UTC"
            )
            reason = f": {block.reason}" if block.reason else "."
            yield "blocked", f"{block.target} is blocked {until or 'for good'}{reason}"


def _limits(view: View, config: MboxConfig, sender: Sender) -> _Reasons:
    state = view.state
    limits = config.limits
    if (
        state.temp_drops
        and (left_ns := state.temp_drops.until_ns(sender) - time.monotonic_ns()) > 0
    ):
        left_s = left_ns // SECOND + 1
        yield ("shunned", f"It was refused so often that its packets are dropped for {left_s} s.")
    if (count := state.connections.open.of(sender)) >= limits.connections_per_sender:
        yield (
            "sender_connections",
            f"It has {count} connections, which is limits.connections_per_sender.",
        )
    if (count := state.long_lived.of(sender)) >= limits.streams_per_sender:
        yield "sender_streams", f"It has {count} streams, which is limits.streams_per_sender."


def _uses(view: View, number: int, site: Site, sender: Sender) -> dict[str, Any]:
    """Returns whether the sender has a row, and its use of the origin and of the link."""
    table = view.state.table
    link = view.link_of(site)
    own = _rows(view, number, sender)
    both = {
        "origin": _origin_use(view, site, sender),
        "link": (
            senders.link_use(table, number, site, own),
            bool(link and (link.is_full or site.profile == "paper")),
        ),
    }
    return {"is_known": bool(len(own) or len(both["origin"][0].indices))} | {
        name: senders.describe(use, 0, is_full) if len(use.indices) else None
        for name, (use, is_full) in both.items()
    }


def _origin_use(view: View, site: Site, sender: Sender) -> tuple[senders.Use, bool]:
    """Returns the sender's use of the pool where it loses most, and whether that pool is full."""
    assert view.config.front
    numbering = view.config.front.numbering
    uses = []
    for destination in site.destinations:
        scope = numbering.scope_of(site, destination)
        limits = view.state.origins[numbering.pool_of(site, destination)].limits
        use = senders.origin_use(view.state.table, scope, _rows(view, scope, sender))
        uses.append((use, limits.is_full))
    return max(uses, key=lambda each: each[0].loss.tolist())


def _rows(view: View, scope: int, sender: Sender) -> Indices:
    """Returns the sender's one row in this scope, or none."""
    table = view.state.table
    index = table.find_sender(scope, sender) or table.find_sender(scope, sender.weakened())
    return np.array([index] if index else [], np.intp)


def _shares(uses: dict[str, Any]) -> _Reasons:
    for name, reason in (("origin", "over_share"), ("link", "drop_over_share")):
        if (
            (use := uses[name])
            and use["share"]
            and use["demand"] > use["share"]
            and use["loss"] > _NOTABLE_LOSS
        ):
            asks = f"It asks for {use['demand'] / use['share']:.1f} times its share"
            yield (reason, f"The {name} is full. {asks}, and loses {use['loss']:.0%}.")


def _last_refusal(view: View, number: int, sender: Sender) -> _Reasons:
    if last := view.state.last_refusals.of(sender):
        site, outcome, at = last
        if site in (number, NO_SITE) and (ago_s := time.monotonic() - at) < _RECENT_S:
            status, text = ERROR_PAGES[outcome]
            yield outcome, f"{ago_s:.0f} s ago it got {status}: “{text}”"
