"""The output queues: HTB classes on an IFB (intermediate functional block) device that we create.

Egress filters on the real device redirect tunnel packets to the IFB, so the operator's root qdisc
stays as it is. The IFB's alias records what was added to the real device, so that a later run can
undo it after a crash.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from ipaddress import ip_address
from typing import Any

from pyroute2 import NetlinkError

from mpproxy.core.base.units import MBIT, SECOND
from mpproxy.core.link.capability import BEST_EFFORT, FLAGS_AT
from mpproxy.core.link.token_bucket_policer import BURST_NS
from mpproxy.core.wire import ip
from mpproxy.dataplane.routes import device_and_hop
from mpproxy.system.errors import SetupError

_ALIAS = re.compile(r"mpproxy v1 device=(\d+) filter=(\d+) clsact=(ours|shared)")
_FIRST_PREFERENCE = 0x4D50  # The tc preference of a link's egress filters is this plus its number.
_INGRESS, _EGRESS = 0xFFFFFFF2, 0xFFFFFFF3  # The parents of a clsact qdisc's filters.
_ETHERTYPES = {4: 0x0800, 6: 0x86DD}
# tc handles: the qdisc 1:, the class 1:1 that has the link's rate, and that class's three children.
_ROOT, _LINK, _PRIVILEGED, _BEST_EFFORT, _DISCARD = 0x10000, 0x10001, 0x10010, 0x10020, 0x10030
_PORTS_BYTES = 4
_UNSHAPED = 30_000 * MBIT  # HTB needs some rate, so this one stands for no limit.
_QUEUE_PACKETS = 20_000  # The policer limits the queue's delay. This only limits its memory.
_LIMITS = {_PRIVILEGED: _QUEUE_PACKETS, _BEST_EFFORT: _QUEUE_PACKETS, _DISCARD: 0}
_IFF_UP = 1
_LEAST_BURST_BYTES = 4096
_RATE_MARGIN = 1.003  # The real queue must not drain more slowly than the policer's model of it.


class OutputQueues:
    """The queues of every link. `outers` has each tunnel's flow. `remove_all` undoes the setup."""

    def __init__(self, netlink: Any, outers: Sequence[ip.Flow]) -> None:
        self._netlink = netlink
        self._outers = outers
        self._links: list[_LinkQueues] = []
        self.restore()

    def set_ceiling(self, link: int, rate: float | None) -> None:
        """Shapes the link to `rate` bytes a second. None or zero turns shaping off."""
        with suppress(NetlinkError):  # The queues are damaged, and are about to be restored.
            self._links[link].set_ceiling(rate)

    def find_damage(self) -> str:
        qdiscs = defaultdict(set)
        for qdisc in self._netlink.get_qdiscs():
            qdiscs[qdisc["index"]].add(qdisc["handle"])
        return next(filter(None, (link.find_damage(qdiscs) for link in self._links)), "")

    def restore(self) -> None:
        # First, so that nothing is removed while some CHM has no route.
        devices = [_device_toward(self._netlink, outer) for outer in self._outers]
        if None in devices:
            raise SetupError("cannot set up the output queues: a CHM has no route; add one")
        for link in reversed(self._links):  # An IFB that was deleted took its alias with it.
            _undo(self._netlink, link.alias)
        remove_all(self._netlink)
        self._links = [
            _LinkQueues(self._netlink, number, outer, device or 0)
            for number, (outer, device) in enumerate(zip(self._outers, devices, strict=True))
        ]


class _LinkQueues:
    """Shapes one link, and sends its privileged packets before its best-effort ones."""

    def __init__(self, netlink: Any, number: int, outer: ip.Flow, device: int) -> None:
        self._netlink = netlink
        self._name = f"mpproxy{number}"
        self._preference = _FIRST_PREFERENCE + number
        self._outer = outer
        self._device = device
        self._rate = 0.0
        try:
            self._create()
            self._filters = self._count_filters()
        except NetlinkError as error:
            raise SetupError(
                f"cannot set up the output queues: {error.args[1]}; the kernel needs the ifb, "
                "sch_htb, sch_ingress, cls_u32 and act_mirred modules, and the device toward "
                "the CHM must have no `ingress` qdisc (`clsact` serves in its place)"
            ) from None

    def find_damage(self, qdiscs: Mapping[int, set[int]]) -> str:
        """`qdiscs` has the handles of each device's qdiscs."""
        if qdiscs.get(self._ifb) != {_ROOT, *map(_leaf_of, _LIMITS)}:
            return f"{self._name} is gone, or has other qdiscs"
        if not self._netlink.get_links(self._ifb)[0]["flags"] & _IFF_UP:
            return f"{self._name} is down"
        if _device_toward(self._netlink, self._outer) not in (self._device, None):
            return "the route to the CHM has moved to another device"
        if self._count_filters() != self._filters:
            return f"the tc filters that lead to {self._name}'s classes have been removed"
        return ""

    def _count_filters(self) -> tuple[int, int]:
        redirects = self._netlink.get_filters(self._device, parent=_EGRESS)
        ours = sum(each["info"] >> 16 == self._preference for each in redirects)
        return ours, len(list(self._netlink.get_filters(self._ifb, parent=_ROOT)))

    def set_ceiling(self, rate: float | None) -> None:
        rate = min(rate * _RATE_MARGIN, _UNSHAPED) if rate else _UNSHAPED
        if rate != self._rate:
            self._shape("change-class", rate)

    def _shape(self, command: str, rate: float) -> None:
        burst = max(int(rate * BURST_NS / SECOND), _LEAST_BURST_BYTES)
        self._set_class(command, _LINK, _ROOT, rate=int(rate), burst=burst, cburst=burst)
        self._rate = rate

    def _set_class(self, command: str, handle: int, parent: int, **options: int) -> None:
        self._netlink.tc(command, "htb", self._ifb, handle, parent=parent, quantum=1514, **options)

    def _create(self) -> None:
        """Creates the IFB and its classes, and redirects the tunnel from the real device to it."""
        netlink = self._netlink
        name = self._name
        device = self._device
        outer = self._outer
        netlink.link("add", ifname=name, kind="ifb", txqlen=1000)
        self._ifb = netlink.link_lookup(ifname=name)[0]
        has_clsact = any(q.get("TCA_KIND") == "clsact" for q in netlink.get_qdiscs(device))
        preference = self._preference
        clsact = "shared" if has_clsact else "ours"
        self.alias = f"mpproxy v1 device={device} filter={preference} clsact={clsact}"
        netlink.link("set", index=self._ifb, ifalias=self.alias)
        netlink.link("set", index=self._ifb, state="up")

        netlink.tc("add", "htb", self._ifb, _ROOT, default=_PRIVILEGED & 0xFFFF)
        self._shape("add-class", _UNSHAPED)
        for priority, (handle, limit) in enumerate(_LIMITS.items()):
            # Each child has almost no guaranteed rate, so it must borrow from the link's class.
            # HTB lends in order of priority, which gives strict priority.
            borrowing = {"rate": 100, "burst": 1, "ceil": _UNSHAPED, "cburst": 1 << 24}
            self._set_class("add-class", handle, _LINK, prio=priority, **borrowing)
            netlink.tc("add", "pfifo", self._ifb, _leaf_of(handle), parent=handle, limit=limit)

        version = outer.version
        add_filter = partial(netlink.tc, "add-filter", "u32", protocol=_ETHERTYPES[version])
        flags_at = ip.HEADER_BYTES[version] + ip.UDP_HEADER_BYTES + FLAGS_AT
        is_best_effort = [f"{BEST_EFFORT:#04x}/{BEST_EFFORT:#04x}+{flags_at}"]
        is_marked = _u32_keys(version, ip.TCP, ip.HEADER_BYTES[version], bytes(_PORTS_BYTES))
        add_filter(self._ifb, parent=_ROOT, prio=1, target=_DISCARD, keys=is_marked)
        add_filter(self._ifb, parent=_ROOT, prio=2, target=_BEST_EFFORT, keys=is_best_effort)
        if not has_clsact:
            netlink.tc("add", "clsact", device)
        _remove_filters(netlink, device, preference)  # They would lead to an IFB that is gone.
        redirect = {
            "kind": "mirred",
            "direction": "egress",
            "action": "redirect",
            "ifindex": self._ifb,
        }
        # Match all UDP to the CHM. The tunnel's ports may change, and other UDP uses the link too.
        destination_at = ip.HEADER_BYTES[version] - len(outer.destination)
        is_tunnel = _u32_keys(version, ip.UDP, destination_at, outer.destination)
        for keys in (is_tunnel, is_marked):
            add_filter(
                device, parent=_EGRESS, prio=preference, target=_LINK, keys=keys, action=redirect
            )


def _leaf_of(class_handle: int) -> int:
    return class_handle << 16 & 0xFFFF0000


def _device_toward(netlink: Any, outer: ip.Flow) -> int | None:
    route = device_and_hop(netlink, ip_address(outer.destination))
    return route[0] if route else None


def marked_for_discard(segment: bytes) -> bytes:
    """Returns a TCP packet with its ports zeroed, which makes the output queues discard it.

    The NFQUEUE engine uses this to accept a SYN for connection tracking, without sending it.
    """
    at = ip.HEADER_BYTES[segment[0] >> 4]
    return segment[:at] + bytes(_PORTS_BYTES) + segment[at + _PORTS_BYTES :]


def _u32_keys(version: int, protocol: int, at: int, content: bytes) -> list[str]:
    """Returns u32 filter keys, one for each byte, that match `protocol` and `content` at `at`."""
    wanted = {ip.PROTOCOL_AT[version]: protocol, **dict(enumerate(content, at))}
    return [f"{value:#04x}/0xff+{offset}" for offset, value in wanted.items()]


def remove_all(netlink: Any) -> None:
    """Removes the IFBs, filters and qdiscs that any run added in this network namespace."""
    ours = [
        link
        for link in netlink.get_links()
        if re.fullmatch(r"mpproxy\d+", link.get("IFLA_IFNAME"))
        and link.get(("IFLA_LINKINFO", "IFLA_INFO_KIND")) == "ifb"
    ]
    for link in reversed(ours):  # The first link may have made a clsact that later links share.
        _undo(netlink, link.get("IFLA_IFALIAS") or "")
        netlink.link("del", index=link["index"])


def _undo(netlink: Any, alias: str) -> None:
    """Removes from the real device what an IFB's alias says was added to it."""
    if match := _ALIAS.fullmatch(alias):
        device = int(match[1])
        _remove_filters(netlink, device, int(match[2]))
        in_use = (list(netlink.get_filters(device, parent=p)) for p in (_INGRESS, _EGRESS))
        if match[3] == "ours" and not any(in_use):
            with suppress(NetlinkError):
                netlink.tc("del", "clsact", device)


def _remove_filters(netlink: Any, device: int, preference: int) -> None:
    with suppress(NetlinkError):  # The device may be gone, or the filters never added.
        netlink.tc("del-filter", index=device, parent=_EGRESS, info=preference << 16)
