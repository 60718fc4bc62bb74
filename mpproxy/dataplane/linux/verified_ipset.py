"""Keeps the verified sources in an IP set, so that their packets do not queue behind a flood.

The set only chooses a packet's NFQUEUE. The sender table decides how the packet is policed, so a
missing or a wrong entry changes no verdict.
"""

import secrets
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
from mpproxy.system import heartbeat
from mpproxy.system.errors import SetupError

# Two names for each IP version. A killed run's rules still refer to its set, so that set cannot be
# destroyed until our rules have replaced them.
_NAMES = {version: [f"mpproxy-proved{version}{run}" for run in "ab"] for version in (4, 6)}
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_KINDS = {4: (SenderKind.IPV4, SenderKind.WEAK_IPV4), 6: (SenderKind.IPV6, SenderKind.WEAK_IPV6)}
_LONGEST_TIMEOUT_S = 2_147_483  # The most that the kernel accepts for an entry.
# The longest time between scans. A sender that passes the gate again keeps its row, so the table's
# version does not show it.
_SCAN_GAP_S = 5
_ADDS_IN_A_TICK = 16  # Each addition takes a third of a millisecond.


def remove_unused() -> None:
    """Destroys those of our IP sets that no firewall rule refers to."""
    with suppress(OSError), IPSet() as netlink:
        _destroy(netlink, (name for names in _NAMES.values() for name in names))


def _destroy(netlink: Any, names: Iterable[str]) -> None:
    for name in names:
        with suppress(NetlinkError):  # The set does not exist, or a rule refers to it.
            netlink.destroy(name)


def _random_reserved_address(version: int) -> Network:
    """Returns one address of 240.0.0.0/4 or of 100::/64. No real packet comes from those."""
    if version == 4:
        return IPv4Network(0xF << 28 | secrets.randbits(27))
    return IPv6Network(0x100 << 112 | secrets.randbits(64))


class VerifiedIpSet:
    """Copies pass-through sites' verified senders and listed networks into IP sets.

    `sets` has the set's name for each IP version. A sender's entry expires by a timeout, and a
    listed network's never does.
    """

    def __init__(
        self, stack: ExitStack, config: MboxConfig, table: SenderTable, versions: Collection[int]
    ) -> None:
        sites = {n: site for n, site in config.numbered.items() if site.passthrough}
        listed = [net for s in sites.values() if s.passthrough for net in s.passthrough.networks]
        self._listed = prefix_set(listed)
        self._next_scan_s = 0
        self._table = table
        self._sites = list(sites)
        self._senders = config.senders
        lifetime_s = max(site.redirect.lifetime for site in sites.values()) // SECOND
        self._lifetime_s = min(lifetime_s, _LONGEST_TIMEOUT_S // 2)
        self._kinds = [kind for version in versions for kind in _KINDS[version]]
        self._listed_networks = [network for network in listed if network.version in versions]
        self._most_entries = config.senders.max + 2 * len(listed) + 1
        # A set that has lost its canary has been flushed. Nobody can guess it, and so forge it.
        self._canaries = {version: _random_reserved_address(version) for version in versions}
        try:
            self._netlink = stack.enter_context(IPSet())
            self.sets = {version: self._create(version) for version in versions}
            self._fill()
        except (NetlinkError, OSError) as error:
            raise SetupError(
                f"cannot make an IP set: {error}; pass-through needs the kernel's "
                "ip_set_hash_net and xt_set modules"
            ) from None

    def find_damage(self) -> str:
        for version, name in self.sets.items():
            with suppress(NetlinkError):
                canary = str(self._canaries[version])
                if self._netlink.test(name, canary, family=_FAMILIES[version], etype="net"):
                    continue
            return f"{name} has been flushed or destroyed"
        return ""

    def restore(self) -> None:
        for version, name in self.sets.items():
            with suppress(NetlinkError):  # It is still there.
                self._create_named(name, version)
        self._fill()

    def _fill(self) -> None:
        """Adds the entries that never expire, and has `tick` add every sender anew."""
        with heartbeat.long_job():
            for network in (*self._listed_networks, *self._canaries.values()):
                # A hash:net set cannot hold a /0, so that is added as two halves.
                for part in [network] if network.prefixlen else network.subnets():
                    self._add(part, 0)
        # Each row's generation and `requested_s`, as they were when it was last added or skipped.
        self._synced = np.zeros(self._table.size, [("generation", "u4"), ("at_s", "u4")])
        self._table_version = -1  # As of the last complete scan. -1 forces another scan.

    def tick(self, now_ns: int) -> None:
        """Adds a few of the senders that are new, or whose entries are due for renewal."""
        now_s = now_ns // SECOND
        version = self._table.version
        if version == self._table_version and now_s < self._next_scan_s:
            return
        rows = self._table.array
        self._next_scan_s = now_s + min(self._lifetime_s // 4, _SCAN_GAP_S)
        synced = self._synced[: len(rows)]
        seen_s = self._table.requested_s[: len(rows)].astype(np.int64)
        is_due = (synced["generation"] != rows["generation"]) | (
            seen_s > synced["at_s"] + np.int64(self._lifetime_s // 2)
        )
        due = np.flatnonzero(is_due)
        wanted = (
            np.isin(rows["site"][due], self._sites)
            & np.isin(rows["kind"][due], self._kinds)
            & (seen_s[due] >= now_s - self._lifetime_s)
        )
        waiting = due[wanted]
        if len(waiting) > _ADDS_IN_A_TICK:  # Prefer the senders that passed the gate most recently.
            waiting = waiting[np.argpartition(-seen_s[waiting], _ADDS_IN_A_TICK)]
        chosen = waiting[:_ADDS_IN_A_TICK]
        self._table_version = version if len(chosen) < _ADDS_IN_A_TICK else -1
        for done in (due[~wanted], chosen):
            synced["generation"][done] = rows["generation"][done]
            synced["at_s"][done] = seen_s[done]
        for index in chosen:
            with suppress(NetlinkError, ValueError):  # The row allocator may be rewriting the row.
                if (network := self._network_of(int(index))).network_address not in self._listed:
                    self._add(network, 2 * self._lifetime_s + 1)

    def _network_of(self, index: int) -> Network:
        row = self._table.rows[index]
        if row.kind in _KINDS[4]:
            return IPv4Network((bytes(row.key)[12:], self._senders.ipv4_prefix))
        return IPv6Network((bytes(row.key), self._senders.ipv6_prefix))

    def _create(self, version: int) -> str:
        """Creates an empty set, under whichever of its two names is free. Returns the name."""
        first, second = _NAMES[version]
        _destroy(self._netlink, (first, second))
        with suppress(NetlinkError):
            self._create_named(first, version)
            return first
        self._create_named(second, version)
        return second

    def _create_named(self, name: str, version: int) -> None:
        self._netlink.create(
            name,
            stype="hash:net",
            family=_FAMILIES[version],
            maxelem=self._most_entries,
            forceadd=True,
            timeout=1,
        )

    def _add(self, network: Network, timeout_s: int) -> None:
        """Adds or renews an entry. With a timeout of zero, it never expires."""
        self._netlink.add(
            self.sets[network.version],
            str(network),
            family=_FAMILIES[network.version],
            etype="net",
            timeout=timeout_s,
            exclusive=False,
        )
