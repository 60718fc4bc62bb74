"""The two output queues: HTB classes on an IFB device of our own, fed by egress filters.

The operator's root qdisc stays as it is. The IFB's alias records what was added to the real
device, so that a later run can undo it after a crash.
"""

import re
from contextlib import suppress
from functools import partial
from typing import Any

from pyroute2 import NetlinkError

from mpproxy.core.base.units import MBIT, SECOND
from mpproxy.core.link.capability import BEST_EFFORT, FLAGS_AT
from mpproxy.core.link.token_bucket_policer import BURST_NS
from mpproxy.core.wire import ip
from mpproxy.system.errors import SetupError

_ALIAS = re.compile(r"mpproxy v1 device=(\d+) filter=(\d+) clsact=(ours|shared)")
_FIRST_PREFERENCE = 0x4D50
_INGRESS, _EGRESS = 0xFFFFFFF2, 0xFFFFFFF3
_ETHERTYPES = {4: 0x0800, 6: 0x86DD}
_ROOT, _LINK, _PRIVILEGED, _BEST_EFFORT, _SINK = 0x10000, 0x10001, 0x10010, 0x10020, 0x10030
_PORTS_BYTES = 4
_UNSHAPED = 30_000 * MBIT
_QUEUE_PACKETS = 20_000  # The policer bounds the queue in time. This only bounds its memory.
_LEAST_BURST_BYTES = 4096
_SLACK = 1.003  # The real queue must not drain more slowly than the policer's model of it.


class OutputQueues:
    """Privileged packets to one CHM leave before best-effort ones."""

    def __init__(self, netlink: Any, number: int, outer: ip.Flow, chm: str) -> None:
        self._netlink = netlink
        self._rate = 0.0
        try:
            self._create(number, outer, netlink.route("get", dst=chm)[0].get("RTA_OIF"))
        except NetlinkError as error:
            raise SetupError(
                f"cannot set up the output queues: {error.args[1]}; the kernel needs the ifb, "
                "sch_htb, sch_ingress, cls_u32 and act_mirred modules, and the device toward "
                "the CHM must have no `ingress` qdisc (`clsact` serves in its place)"
            ) from None

    def set_ceiling(self, rate: float | None) -> None:
        rate = min(rate * _SLACK, _UNSHAPED) if rate else _UNSHAPED
        if rate != self._rate:
            self._shape("change-class", rate)

    def _shape(self, command: str, rate: float) -> None:
        burst = max(int(rate * BURST_NS / SECOND), _LEAST_BURST_BYTES)
        self._class(command, _LINK, _ROOT, rate=int(rate), burst=burst, cburst=burst)
        self._rate = rate

    def _class(self, command: str, handle: int, parent: int, **options: int) -> None:
        self._netlink.tc(command, "htb", self._ifb, handle, parent=parent, quantum=1514, **options)

    def _create(self, number: int, outer: ip.Flow, device: int) -> None:
        netlink, name = self._netlink, f"mpproxy{number}"
        netlink.link("add", ifname=name, kind="ifb", txqlen=1000)
        self._ifb = netlink.link_lookup(ifname=name)[0]
        shared = any(q.get("TCA_KIND") == "clsact" for q in netlink.get_qdiscs(device))
        preference = _FIRST_PREFERENCE + number
        clsact = "shared" if shared else "ours"
        alias = f"mpproxy v1 device={device} filter={preference} clsact={clsact}"
        netlink.link("set", index=self._ifb, ifalias=alias)
        netlink.link("set", index=self._ifb, state="up")

        netlink.tc("add", "htb", self._ifb, _ROOT, default=_PRIVILEGED & 0xFFFF)
        self._shape("add-class", _UNSHAPED)
        limits = {_PRIVILEGED: _QUEUE_PACKETS, _BEST_EFFORT: _QUEUE_PACKETS, _SINK: 0}
        for priority, (handle, limit) in enumerate(limits.items()):
            # With next to no rate of their own, they borrow all of it, in order of priority.
            borrowing = {"rate": 100, "burst": 1, "ceil": _UNSHAPED, "cburst": 1 << 24}
            self._class("add-class", handle, _LINK, prio=priority, **borrowing)
            leaf = handle << 16 & 0xFFFF0000
            netlink.tc("add", "pfifo", self._ifb, leaf, parent=handle, limit=limit)

        version = outer.version
        add_filter = partial(netlink.tc, "add-filter", "u32", protocol=_ETHERTYPES[version])
        flags_at = ip.HEADER_BYTES[version] + ip.UDP_HEADER_BYTES + FLAGS_AT
        flag = [f"{BEST_EFFORT:#04x}/{BEST_EFFORT:#04x}+{flags_at}"]
        is_spent = _keys(version, ip.TCP, ip.HEADER_BYTES[version], bytes(_PORTS_BYTES))
        add_filter(self._ifb, parent=_ROOT, prio=1, target=_SINK, keys=is_spent)
        add_filter(self._ifb, parent=_ROOT, prio=2, target=_BEST_EFFORT, keys=flag)
        if not shared:
            netlink.tc("add", "clsact", device)
        move = {"kind": "mirred", "direction": "egress", "action": "redirect", "ifindex": self._ifb}
        # All UDP to the CHM: the ports may move, and it is one link.
        destination_at = ip.HEADER_BYTES[version] - len(outer.destination)
        is_tunnel = _keys(version, ip.UDP, destination_at, outer.destination)
        for keys in (is_tunnel, is_spent):
            add_filter(
                device, parent=_EGRESS, prio=preference, target=_LINK, keys=keys, action=move
            )


def spent(segment: bytes) -> bytes:
    """A TCP packet with its ports zeroed. It may be accepted, and the queues will discard it."""
    at = ip.HEADER_BYTES[segment[0] >> 4]
    return segment[:at] + bytes(_PORTS_BYTES) + segment[at + _PORTS_BYTES :]


def _keys(version: int, protocol: int, at: int, content: bytes) -> list[str]:
    """For u32, a byte each."""
    wanted = {ip.PROTOCOL_AT[version]: protocol, **dict(enumerate(content, at))}
    return [f"{value:#04x}/0xff+{offset}" for offset, value in wanted.items()]


def remove_all(netlink: Any) -> None:
    """Undoes what any run of ours set up in this network namespace."""
    ours = [
        link
        for link in netlink.get_links()
        if re.fullmatch(r"mpproxy\d+", link.get("IFLA_IFNAME"))
        and link.get(("IFLA_LINKINFO", "IFLA_INFO_KIND")) == "ifb"
    ]
    for link in reversed(ours):  # The first one may own a clsact that the later ones share.
        if match := _ALIAS.fullmatch(link.get("IFLA_IFALIAS") or ""):
            device = int(match[1])
            with suppress(NetlinkError):  # The device may be gone, or the filter never added.
                netlink.tc("del-filter", index=device, parent=_EGRESS, info=int(match[2]) << 16)
            in_use = (list(netlink.get_filters(device, parent=p)) for p in (_INGRESS, _EGRESS))
            if match[3] == "ours" and not any(in_use):
                with suppress(NetlinkError):
                    netlink.tc("del", "clsact", device)
        netlink.link("del", index=link["index"])
