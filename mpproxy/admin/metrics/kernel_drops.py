"""Packets that the kernel has dropped from the queues that we use."""

from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path


def kernel_drops(nfqueues: Collection[int], links: int) -> Counter[str]:
    """Returns the drops by kind of queue, given the NFQUEUE numbers and the number of links."""
    drops = Counter({"listen": _listen_drops()})
    if nfqueues:
        drops.update(_nfqueue_drops(nfqueues))
    if links:
        drops["output"] = _output_drops(links)
    return drops


def _listen_drops() -> int:
    """Returns the listen backlog drops of all the sockets in this network namespace."""
    with suppress(OSError, ValueError, KeyError):
        names, values = (
            line.split() for line in Path("/proc/net/netstat").read_text().splitlines()[:2]
        )
        return int(dict(zip(names, values, strict=True))["ListenDrops"])
    return 0


def _nfqueue_drops(numbers: Collection[int]) -> dict[str, int]:
    """Returns the drops from full queues and from full netlink sockets, or {} if unreadable.

    Only the network namespace's root user may read these counters.
    """
    try:
        lines = Path("/proc/net/netfilter/nfnetlink_queue").read_text().splitlines()
    except OSError:
        return {}
    ours = [columns for line in lines if int((columns := line.split())[0]) in numbers]
    return {
        name: sum(int(c[at]) for c in ours) for name, at in (("nfqueue", 5), ("nfqueue_socket", 6))
    }


def _output_drops(links: int) -> int:
    """Returns the drops from the pfifo qdiscs on each link's device."""
    from pyroute2 import IPRoute, NetlinkError

    with suppress(OSError, NetlinkError), IPRoute(groups=0) as netlink:
        devices = {
            index for n in range(links) for index in netlink.link_lookup(ifname=f"mpproxy{n}")
        }
        return sum(
            qdisc.get("TCA_STATS")["drop"]
            for qdisc in netlink.get_qdiscs()
            if qdisc["index"] in devices
            and qdisc.get("TCA_KIND") == "pfifo"
            # A queue with a limit of zero discards on purpose.
            and qdisc.get(("TCA_OPTIONS", "limit"))
        )
    return 0
