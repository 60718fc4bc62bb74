"""Reports a network device that the tunnel has used, and that has gone down."""

from collections.abc import Iterable
from typing import Any

from pyroute2 import NetlinkError

from mpproxy.core.base.addresses import Address
from mpproxy.dataplane.routes import device_and_hop
from mpproxy.runtime.alarms import Alarm

_IFF_LOWER_UP = 0x10000  # The device is up, and has a carrier.


class CarrierWatch:
    """Remembers the devices, since a device loses its routes when it is taken down."""

    def __init__(self, netlink: Any, peers: Iterable[Address]) -> None:
        self._netlink = netlink
        self._peers = list(peers)
        self._devices: set[int] = set()
        self._alarm = Alarm("device")
        self.check()

    def check(self) -> None:
        for peer in self._peers:
            if route := device_and_hop(self._netlink, peer):
                self._devices.add(route[0])
        down = []
        for device in sorted(self._devices):
            try:
                (link,) = self._netlink.get_links(device)
            except NetlinkError:  # It has been deleted.
                self._devices.remove(device)
                continue
            if not link["flags"] & _IFF_LOWER_UP:
                down.append(link.get("IFLA_IFNAME"))
        if down:
            self._alarm.trigger(
                "a device that carries the tunnel is down",
                cause=", ".join(down),
                remedy="check its cable, and bring it up with its addresses and routes",
            )
        else:
            self._alarm.clear("the tunnel's devices are up again")
