"""A site whose packets pass through. Client 3 is listed, and the others are unverified."""

from mpproxy.core.link.capability import overhead_bytes
from mpproxy.lab.testbed.network import Network, Testbed
from tests.support.skips import require_tun

PORT = 7000
PORTS = [f"tcp/{PORT}", f"udp/{PORT}"]


class Site:
    """It has both IP versions, whichever its tunnel has."""

    def __init__(self, stack, tunnel_version, tunnel, chm, **site):
        require_tun(tunnel_version)
        self.bed = bed = Testbed(stack, Network(rate_bit=200_000_000, ip_version=tunnel_version), 4)
        self.plans = {version: type(bed.plan)(version) for version in (4, 6)}
        other = self.plans[10 - tunnel_version]
        length, everywhere = (24, "0.0.0.0/0") if other.ip_version == 4 else (64, "::/0")
        bed.clients.ip(
            f"address add {other.address(0, 1)}/{length} dev to-mbox",
            *(f"address add {other.client(number)} dev to-mbox" for number in range(4)),
        )
        bed.mbox.ip(
            f"address add {other.front}/{length} dev to-clients",
            f"route add {everywhere} via {other.address(0, 1)}",
        )
        bed.victim.ip(
            f"address add {other.victim}/{length} dev to-router",
            f"route add {everywhere} via {other.address(2, 254)}",
        )
        bed.router.ip(f"address add {other.address(2, 254)}/{length} dev to-victim")
        bed.victim.shell("echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter")
        self.chm = bed.start_chm(protect=[*PORTS, "tcp/80"], origins=other.victim, **chm)
        passthrough = {
            "ports": PORTS,
            "addresses": [plan.front for plan in self.plans.values()],
            "origins": other.victim,
            "networks": [plan.client(3) for plan in self.plans.values()],
        }
        self.mbox = bed.start_mbox(
            site | {"passthrough": passthrough, "tunnel": {"key_file": "site.key"} | tunnel},
            workers=1,
        )
        self.inner_mtu = 1500 - overhead_bytes(tunnel_version)
