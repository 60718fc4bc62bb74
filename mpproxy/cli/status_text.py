"""The admin API's answers, as lines for a terminal."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

# For each bottleneck: the factor from the API's unit to the one shown, and that unit's name.
_UNITS = {"origin": (1, "busy workers"), "link": (8e-6, "Mbit/s")}
_TOP = 5  # How many senders are listed for each bottleneck.


def status(answer: Any) -> Iterator[str]:
    """Formats the answer from `/api/v1/status`."""
    health = (
        "healthy" if answer["healthy"] else f"NOT HEALTHY; stopped: {', '.join(answer['dead'])}"
    )
    engine = f", on {answer['engine']}" if answer["engine"] else ""
    yield f"{answer['role']} {answer['version']}{engine}: {health}"
    if answer["sites"]:
        yield f"{answer['connections']} connections, {answer['blocks']} blocks"
    if answer["sites"] and "regulars" in answer:  # An older daemon has no ranks.
        yield f"{answer['regulars']:,} regulars, {answer['logins']:,} logins"
    if answer["dry_run"]:
        yield "dry run: what is shown as refused has been let through"
    if answer["reload_failed"]:
        yield f"the last reload has failed: {answer.get('reload_failure') or 'the log says why'}"
    if down := answer["multipath_down"]:
        yield f"multipath: DOWN: {', '.join(down)}"
    if fleet := answer["fleet"]:
        others = (
            f"with {', '.join(fleet['others']) or 'no others'}"
            if fleet["connected"]
            else "OUT OF REACH"
        )
        yield f"fleet: {fleet['name']}, {others}"
    for mbox in answer.get("mboxes", ()):
        heard = (
            "never heard" if mbox["heard_s_ago"] is None else f"heard {mbox['heard_s_ago']} s ago"
        )
        yield f"mbox {mbox['address']}: {heard}, {mbox['delivered_bytes'] / 1e6:,.1f} MB"
    if refused := answer.get("packets_refused"):
        yield "packets refused: " + ", ".join(
            f"{count:,} {reason}" for reason, count in refused.items()
        )
    for site in answer["sites"]:
        yield ""
        state = "UNDER PRESSURE" if site["under_pressure"] else "calm"
        yield f"{site['host']}: {state}, {site['policy']}"
        yield "  a second: " + ", ".join(
            f"{n:,.0f} {name}" for name, n in site["per_second"].items()
        )
        for name in _UNITS:
            yield from _bottleneck(name, site[name]) if site[name] else ()
        for pool in site.get("routes", ()):
            yield from _bottleneck("origin", pool, f"route to {pool['pool']}")
        yield from (f"  DOWN: {origin}" for origin in site.get("origins_down", ()))


def _bottleneck(name: str, about: Any, title: str = "") -> Iterator[str]:
    scale, unit = _UNITS[name]
    capacity = (
        f"capacity {about['capacity'] * scale:.3g}" if about["capacity"] else "capacity not reached"
    )
    trouble = f"; THE CHM: {about['trouble']}" if about.get("trouble") else ""
    demand = f"demand {about['demand'] * scale:.3g} {unit}"
    senders = f"{about['senders']:,} sender{'s' * (about['senders'] != 1)}"
    yield f"  {title or name}: {demand}, {capacity}, {senders}{trouble}"
    if about.get("waiting_room") is not None:
        yield f"    the waiting room is open, with {about['waiting_room']:,} in line"
    for each in about.get("ranks", ()):
        if each["senders"]:
            who = f"{each['rank']}: {each['senders']:,}"
            served = f"served {each['served'] / (each['demand'] or 1):.0%}"
            yield f"    {who:34} demand {each['demand'] * scale:<8.3g} {served}"
    for each in about["top_senders"][:_TOP]:
        yield f"    {each['sender']:34} {_use(each, scale)}" + (
            f"  AS{each['asn']}" if each["asn"] else ""
        )


def _use(use: Any, scale: float) -> str:
    share = "-" if use["share"] is None else f"{use['share'] * scale:.3g}"
    return f"demand {use['demand'] * scale:<8.3g} share {share:8} loss {use['loss']:4.0%}"


def why(answer: Any) -> Iterator[str]:
    """Formats the answer from `/api/v1/why`."""
    yield answer["address"] + (f", AS{answer['asn']}" if answer["asn"] else "")
    for site in answer["sites"]:
        calm = (
            "not being refused"
            if site["is_known"]
            else "nothing against it; no request of its own has been let in lately"
        )
        yield f"{site['host']}: {'' if site['reasons'] else calm}".rstrip()
        if "rank" in site:
            yield f"  rank: {_rank(site)}"
        yield from (f"  {each['reason']}: {each['detail']}" for each in site["reasons"])
        for name, (scale, unit) in _UNITS.items():
            if site[name]:
                yield f"  {name}, in {unit}: {_use(site[name], scale)}"


def _rank(site: Any) -> str:
    parts = [site["rank"]]
    if since_s := site["regular_since"]:
        parts.append(f"known since {datetime.fromtimestamp(since_s, UTC):%F %T} UTC")
    if site["in_line_s"] is not None:
        parts.append(f"in line for {site['in_line_s']} s")
    return ", ".join(parts)


def blocks(answer: Any) -> Iterator[str]:
    """Formats the answer from `/api/v1/blocks`."""
    for each in answer["blocks"]:
        until = each["expires"] and f"{datetime.fromtimestamp(each['expires'], UTC):%F %T} UTC"
        where, when = each["site"] or "all sites", until or "for good"
        yield f"{each['target']:34} {where:20} {when:24} {each['reason']}".rstrip()
    if not answer["blocks"]:
        yield "no blocks"
