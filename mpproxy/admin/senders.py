"""The active senders of a bottleneck, with the demand, share and loss of each."""

import time
from ipaddress import IPv6Address, ip_network
from typing import Any, NamedTuple

import numpy as np

from mpproxy.config.schema.site import Site
from mpproxy.core.base.units import SECOND, U32
from mpproxy.core.link.policer import FULL_PACKET_BYTES
from mpproxy.core.requests.usage import MEMORY_S
from mpproxy.core.senders.identity import PrefixLengths, SenderKind
from mpproxy.core.senders.ranks import Rank
from mpproxy.core.senders.table import Floats, Indices, SenderTable

TOP = 10  # How many senders, and how many ASes, a status lists.
_ACTIVE_S = 10  # A sender is listed if it was active within this time.
_IPV4 = SenderKind.IPV4, SenderKind.WEAK_IPV4, SenderKind.IPV4_NETWORK, SenderKind.MATCHED_IPV4


class Use(NamedTuple):
    """Parallel arrays with an entry for each active sender. `indices` are the senders' rows.

    Rates are in bytes a second for a link, and in seconds of work a second for an origin.
    """

    indices: Indices
    demand: Floats
    share: Floats
    loss: Floats


def origin_use(table: SenderTable, site: int, among: Indices | None = None) -> Use:
    """Returns the use of a site's origin by its active senders, or by those of the rows `among`."""
    among = np.flatnonzero(table.array["site"] == site) if among is None else among
    # One second is added and taken off again, so that a row flushed just after this reading does
    # not wrap around to a huge age.
    now_ms = np.uint32(int(time.monotonic() * 1000) + 1000 & U32)
    age_s = (now_ms - table.usage["flushed_ms"][among]).astype(np.float32) / 1000 - 1
    usage_rows = table.usage[indices := among[age_s < _ACTIVE_S]]
    demand = usage_rows["asked"] * np.exp(-age_s[age_s < _ACTIVE_S] / MEMORY_S) / MEMORY_S
    loss = np.clip(1 - usage_rows["used"] / np.maximum(usage_rows["asked"], 1e-9), 0, 1)
    return Use(indices, demand, usage_rows["share"], loss * (usage_rows["asked"] > 0))


def link_use(table: SenderTable, site: int, settings: Site, among: Indices | None = None) -> Use:
    """Returns the use of the link by a site's active senders, or by those of the rows `among`."""
    rows = table.array
    among = np.flatnonzero(rows["site"] == site) if among is None else among
    indices = among[rows["last_packet_ns"][among] > time.monotonic_ns() - _ACTIVE_S * SECOND]
    demand, share = rows["demand"][indices], rows["share"][indices].astype(np.float32)
    if settings.profile == "paper":  # That profile counts in packets a period.
        rate = np.float32(FULL_PACKET_BYTES * SECOND / settings.parameters.period)
        demand, share = rows["delivered"][indices] * rate, share * rate
    return Use(indices, demand, share, rows["llr"][indices])


def describe(use: Use, place: int, is_full: bool) -> dict[str, Any]:
    """Returns entry `place` of `use` as JSON. A share applies only while the bottleneck is full."""
    return {
        "demand": round(float(use.demand[place]), 4),
        "share": round(float(use.share[place]), 4) if is_full else None,
        "loss": round(float(use.loss[place]), 3),
    }


def top_senders_and_ases(
    use: Use, table: SenderTable, site: Site, prefix_lengths: PrefixLengths, is_full: bool
) -> dict[str, Any]:
    """Returns, as JSON, the number of senders, and the senders and ASes with the most demand."""
    senders = []
    for place in _greatest(use.demand):
        row = table.rows[use.indices[place]]
        tier = [None, *site.premium][row.tier] if row.tier <= len(site.premium) else None
        about = {
            "sender": _name(row.kind, bytes(row.key), site, prefix_lengths),
            "asn": row.asn or None,
            "rank": str(rank_of(table, use.indices[place])),
        }
        senders.append(about | {"tier": tier} | describe(use, place, is_full))
    asns, group = np.unique(table.array["asn"][use.indices], return_inverse=True)
    demand = np.bincount(group, use.demand)
    counts = np.bincount(group)
    loss = np.bincount(group, use.demand * use.loss) / np.maximum(demand, 1e-9)
    # A sender may use less than its share, so plain shares would add up to too much. An AS's figure
    # is the sum of what its senders use of theirs.
    by_as = Use(group, demand, np.bincount(group, np.minimum(use.share, use.demand)), loss)  # type: ignore[arg-type]
    ases = [
        {"asn": int(asns[place]) or None, "senders": int(counts[place])}
        | describe(by_as, place, is_full)
        for place in _greatest(by_as.demand)
    ]
    tops = {"top_senders": senders, "top_ases": ases}
    return {"senders": len(use.indices), "ranks": by_rank(use, table)} | tops


def rank_of(table: SenderTable, index: int) -> Rank:
    return Rank(min(table.ranks[index], max(Rank)))


def by_rank(use: Use, table: SenderTable) -> list[dict[str, Any]]:
    """Returns, as JSON, what each rank asks for and what it is served. The highest comes first."""
    ranks = np.minimum(table.ranks[use.indices], max(Rank))
    counts = np.bincount(ranks, minlength=len(Rank))
    demand = np.bincount(ranks, use.demand, len(Rank))
    served = np.bincount(ranks, use.demand * (1 - use.loss), len(Rank))
    return [
        {
            "rank": str(rank),
            "senders": int(counts[rank]),
            "demand": round(float(demand[rank]), 4),
            "served": round(float(served[rank]), 4),
        }
        for rank in reversed(Rank)
    ]


def _greatest(values: Floats) -> list[int]:
    """Returns the positions of the `TOP` largest values, largest first."""
    places = np.argpartition(values, -TOP)[-TOP:] if len(values) > TOP else np.arange(len(values))
    return [int(place) for place in places[np.argsort(-values[places])]]


def _name(kind: int, key: bytes, site: Site, prefix_lengths: PrefixLengths) -> str:
    """Returns a row's sender as text: an address, a network, an id or "strangers"."""
    if kind == SenderKind.PSEUDONYM:
        return key.hex()
    if kind in (SenderKind.MEMBER, SenderKind.REGULAR):
        return f"{SenderKind(kind).name.lower()} {key[-4:].hex()}"
    if kind in (SenderKind.CATCH_ALL, SenderKind.FREE):
        return "strangers"
    address = ip_network(key[12:]).network_address if kind in _IPV4 else IPv6Address(key)
    if kind in (SenderKind.IPV4_NETWORK, SenderKind.IPV6_NETWORK):
        listed = site.passthrough.networks.around(address) if site.passthrough else []
        return str(max(listed, key=lambda network: network.prefixlen, default=address))
    length = prefix_lengths.ipv4_prefix if kind in _IPV4 else prefix_lengths.ipv6_prefix
    return f"{address}/{length}" if length < address.max_prefixlen else str(address)
