"""Whether XDP may hand a frame straight to the device toward a CHM. See kernel/xdp_redirect.h."""

from contextlib import suppress
from typing import Any

from pyroute2 import NetlinkError
from pyroute2.netlink import NLM_F_REQUEST, genlmsg
from pyroute2.netlink.generic import GenericNetlinkSocket

from mpproxy.core.base.addresses import Address
from mpproxy.dataplane.routes import device_and_hop

_DEV_GET = 1
_TRANSMITS_FRAMES = 4  # NETDEV_XDP_ACT_NDO_XMIT
_ROOT = 0xFFFFFFFF
_IS_RESOLVED = 0xDE  # NUD_VALID


class _Device(genlmsg):
    nla_map = (
        ("NETDEV_A_DEV_UNSPEC", "none"),
        ("NETDEV_A_DEV_IFINDEX", "uint32"),
        ("NETDEV_A_DEV_PAD", "none"),
        ("NETDEV_A_DEV_XDP_FEATURES", "uint64"),
    )


def ethernet_to(netlink: Any, chm: Address) -> bytes | None:
    """The destination and source MAC addresses, or None if XDP cannot redirect to the CHM."""
    if not (route := device_and_hop(netlink, chm)):
        return None
    device, via = route
    with suppress(NetlinkError, OSError):
        # A redirect bypasses every qdisc, and a root qdisc with a handle is the operator's own.
        is_shaped = any(q["parent"] == _ROOT and q["handle"] for q in netlink.get_qdiscs(device))
        if is_shaped or not _features(device) & _TRANSMITS_FRAMES:
            return None
        (neighbour,), (link,) = (
            netlink.neigh("get", dst=str(via), ifindex=device),
            netlink.get_links(device),
        )
        if neighbour["state"] & _IS_RESOLVED:
            return bytes.fromhex(
                (neighbour.get("NDA_LLADDR") + link.get("IFLA_ADDRESS")).replace(":", "")
            )
    return None


def _features(device: int) -> int:
    with GenericNetlinkSocket() as sock:
        sock.bind("netdev", _Device)
        question = _Device()
        question["cmd"], question["version"] = _DEV_GET, 1
        question["attrs"] = [("NETDEV_A_DEV_IFINDEX", device)]
        (answer,) = sock.nlm_request(question, sock.prid, NLM_F_REQUEST)
        return int(answer.get("NETDEV_A_DEV_XDP_FEATURES"))
