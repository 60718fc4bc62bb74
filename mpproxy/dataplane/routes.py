"""Asks the kernel which way a packet would go."""

from contextlib import suppress
from ipaddress import ip_address
from typing import Any

from pyroute2 import NetlinkError

from mpproxy.core.base.addresses import Address


def device_and_hop(netlink: Any, address: Address) -> tuple[int, Address] | None:
    """Returns the device's index and the next hop, or None if there is no route."""
    with suppress(NetlinkError):
        route = netlink.route("get", dst=str(address))[0]
        via = route.get("RTA_GATEWAY") or route.get(("RTA_VIA", "addr")) or address
        return route.get("RTA_OIF"), ip_address(via)
    return None
