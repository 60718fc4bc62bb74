"""Which network devices the programs go on, and the next hop toward a peer."""

import socket
from collections.abc import Collection, Iterable
from ipaddress import ip_address
from typing import Any

from mpproxy.core.base.addresses import Address
from mpproxy.dataplane.bpf import layout
from mpproxy.dataplane.bpf.libbpf import Unsupported
from mpproxy.dataplane.routes import device_and_hop

#: Documentation addresses, which only a default route matches.
INTERNET_ADDRESS = {4: ip_address("192.0.2.1"), 6: ip_address("2001:db8::1")}

_ETHERNET = 1
_GLOBAL_SCOPE = 0


def next_hop(netlink: Any, address: Address) -> bytes:
    """Returns the device and the neighbour on the way to `address`, as a `struct next_hop`."""
    device, via = device_and_hop(netlink, address) or (0, address)
    hop = layout.NextHop(device)
    hop.neighbour.nh_family = socket.AF_INET if via.version == 4 else socket.AF_INET6
    layout.write(hop.neighbour.ipv6_nh, via.packed)
    return bytes(hop)


def addresses(netlink: Any) -> dict[Address, int]:
    """This machine's addresses of global scope, each with its device."""
    return {
        ip_address(entry.get("IFA_LOCAL") or entry.get("IFA_ADDRESS")): entry["index"]
        for entry in netlink.get_addr()
        if entry["scope"] == _GLOBAL_SCOPE
    }


def in_use(netlink: Any, peers: Iterable[Address]) -> set[int]:
    """The devices that the tunnel and the clients' packets take."""
    routes = (device_and_hop(netlink, address) for address in (*peers, *INTERNET_ADDRESS.values()))
    return {route[0] for route in routes if route}


def require_ethernet(netlink: Any, devices: Collection[int]) -> None:
    for link in netlink.get_links(*devices) if devices else ():
        if link["ifi_type"] != _ETHERNET:
            raise Unsupported(f"packets go by {link.get('IFLA_IFNAME')}, which is not Ethernet")


def only_ethernet(netlink: Any, devices: Collection[int]) -> set[int]:
    return {
        link["index"]
        for link in netlink.get_links()
        if link["index"] in devices and link["ifi_type"] == _ETHERNET
    }
