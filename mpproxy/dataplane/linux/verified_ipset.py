"""Tells the kernel which sources have rows, so that their packets do not queue behind a flood.

It only picks the queue. A source that is missing, or is there wrongly, is policed all the same.
"""

import socket
from collections.abc import Collection, Iterable
from contextlib import ExitStack, suppress
from ipaddress import IPv4Network, IPv6Network
from typing import Any

import numpy as np
from pyroute2 import IPSet, NetlinkError

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.base.addresses import Network
from mpproxy.core.base.prefix_map import prefix_set
from mpproxy.core.base.units import SECOND
from mpproxy.core.senders.identity import SenderKind
from mpproxy.core.senders.table import SenderTable
from mpproxy.system.errors import SetupError

# Two for each version, since the rules of a run that was killed still hold its set.
_NAMES = {version: [f"mpproxy-proved{version}{run}" for run in "ab"] for version in (4, 6)}
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_KINDS = {4: (SenderKind.IPV4, SenderKind.WEAK_IPV4), 6: (SenderKind.IPV6, SenderKind.WEAK_IPV6)}
_LONGEST_TIMEOUT_S = 2_147_483
_SCAN_GAP_S = 5  # For senders that are proved anew, in rows that they had.
_ADDS_IN_A_TICK = 16  # Each takes a third of a millisecond.


def remove_unused() -> None:
    with suppress(OSError), IPSet() as netlink:
        _destroy(netlink, (name for names in _NAMES.values() for name in names))


def _destroy(netlink: Any, names: Iterable[str]) -> None:
    for name in names:
        with suppress(NetlinkError):  # There is none, or a rule has it.
            netlink.destroy(name)


class VerifiedIpSet:
    def __init__(
        self, stack: ExitStack, config: MboxConfig, table: SenderTable, versions: Collection[int]
    ) -> None:
        sites = {n: site for n, site in config.numbered.items() if site.passthrough}
        listed = [net for s in sites.values() if s.passthrough for net in s.passthrough.networks]
        self._listed, self._version, self._next_scan_s = prefix_set(listed), -1, 0
        self._table, self._sites, self._senders = table, list(sites), config.senders
        lifetime_s = max(site.redirect.lifetime for site in sites.values()) // SECOND
        self._lifetime_s = min(lifetime_s, _LONGEST_TIMEOUT_S // 2)
        self._kinds = [kind for version in versions for kind in _KINDS[version]]
        # For each row: whom the kernel was told of, and when.
        self._told = np.zeros(table.size, [("generation", "u4"), ("at_s", "u4")])
        try:
            self._netlink = stack.enter_context(IPSet())
            room = config.senders.max + 2 * len(listed)
            self.sets = {version: self._create(version, room) for version in versions}
            for network in listed:
                if network.version in versions:
                    for part in [network] if network.prefixlen else network.subnets():
                        self._add(part, 0)
        except (NetlinkError, OSError) as error:
            raise SetupError(
                f"cannot make an IP set: {error}; pass-through needs the kernel's "
                "ip_set_hash_net and xt_set modules"
            ) from None

    def tick(self, now_ns: int) -> None:
        now_s, version = now_ns // SECOND, self._table.version
        if version == self._version and now_s < self._next_scan_s:
            return
        rows, self._next_scan_s = self._table.array, now_s + min(self._lifetime_s // 4, _SCAN_GAP_S)
        told = self._told[: len(rows)]
        seen_s = self._table.requested_s[: len(rows)].astype(np.int64)
        is_news = (told["generation"] != rows["generation"]) | (
            seen_s > told["at_s"] + np.int64(self._lifetime_s // 2)
        )
        due = np.flatnonzero(is_news)
        wanted = (
            np.isin(rows["site"][due], self._sites)
            & np.isin(rows["kind"][due], self._kinds)
            & (seen_s[due] >= now_s - self._lifetime_s)
        )
        waiting = due[wanted]
        if len(waiting) > _ADDS_IN_A_TICK:  # The latest first.
            waiting = waiting[np.argpartition(-seen_s[waiting], _ADDS_IN_A_TICK)]
        chosen = waiting[:_ADDS_IN_A_TICK]
        self._version = version if len(chosen) < _ADDS_IN_A_TICK else -1
        for done in (due[~wanted], chosen):
            told["generation"][done], told["at_s"][done] = rows["generation"][done], seen_s[done]
        for index in chosen:
            with suppress(NetlinkError, ValueError):  # The owner may be rewriting the row.
                if (network := self._network_of(int(index))).network_address not in self._listed:
                    self._add(network, 2 * self._lifetime_s + 1)

    def _network_of(self, index: int) -> Network:
        row = self._table.rows[index]
        if row.kind in _KINDS[4]:
            return IPv4Network((bytes(row.key)[12:], self._senders.ipv4_prefix))
        return IPv6Network((bytes(row.key), self._senders.ipv6_prefix))

    def _create(self, version: int, room: int) -> str:
        first, second = _NAMES[version]
        _destroy(self._netlink, (first, second))
        settings = {"family": _FAMILIES[version], "maxelem": room, "forceadd": True, "timeout": 1}
        with suppress(NetlinkError):
            self._netlink.create(first, stype="hash:net", **settings)
            return first
        self._netlink.create(second, stype="hash:net", **settings)
        return second

    def _add(self, network: Network, timeout_s: int) -> None:
        """A timeout of zero is none."""
        self._netlink.add(
            self.sets[network.version],
            str(network),
            family=_FAMILIES[network.version],
            etype="net",
            timeout=timeout_s,
            exclusive=False,
        )
