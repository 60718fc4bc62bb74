"""What tests do to a testbed."""

import json
import sys

from mpproxy.config.schema.numbering import SPARE
from mpproxy.config.values import Endpoint
from mpproxy.core.link.capability import UNVERIFIED, Capability, parse_inner
from mpproxy.core.wire import ip
from mpproxy.lab.testbed.addresses import MBOX_PORT, SITE
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.sockets import Sockets, captured

FIRST_ROW = 1 + SPARE  # With one site. The rows before it are the sites' catch-all rows.
SNAPSHOT = """iptables-save; ip6tables-save; tc qdisc; ip -o link
for way in ingress egress; do tc filter show dev to-router $way; done"""


def upload(bed, size=200_000, client=0, timeout_s=10, method="POST"):
    """The size that the origin says it got, and the port that it came from."""
    front = Endpoint(bed.plan.front, MBOX_PORT)
    return bed.clients.run(
        *("curl", "-sSL", "-m", str(timeout_s), "--noproxy", "*", "--connect-to", f"::{front}"),
        *("--interface", bed.plan.client(client), "-X", method),
        *("--data-binary", "@-", "-w", " %header{peer-port}", f"http://{SITE}/"),
        stdin="x" * size,
    ).split()


def kernel_state(bed):
    lines = (line for side in (bed.mbox, bed.victim) for line in side.shell(SNAPSHOT).splitlines())
    # Built-in chains appear, empty, the first time that anyone uses their table.
    return [
        line
        for line in lines
        if not line.startswith(("#", "*", "COMMIT")) and "ACCEPT [" not in line
    ]


class Watcher:
    """Tells from the tunnel's packets whether the mbox treats a client as unverified."""

    def __init__(self, stack, bed):
        self._bed, self._clients = bed, Sockets(stack, bed.clients)
        self._tap = Sockets(stack, bed.router).tap("to-mbox")
        self._origin = Sockets(stack, bed.victim).udp(bed.plan.victim, 53)

    def is_unverified(self, client):
        with self._clients.udp(self._bed.plan.client(client)) as sock:
            sock.sendto(b"who am I?", (self._bed.plan.front, 53))
        self._origin.recv(99)
        (packet,) = (p for p in captured(self._tap) if p.endswith(b"who am I?"))
        payload = ip.udp_payload(packet, ip.parse_flow(packet))
        assert parse_inner(payload)[1].destination_port == 53
        return bool(Capability.decode(payload).flags & UNVERIFIED)

    def wait_for_row(self, client):
        wait_until(lambda: not self.is_unverified(client), "the client's row")


def doctor(bed, role, *wrapper):
    arguments = f"doctor -c {bed.folder}/{role}.yaml --json"
    command = f"{' '.join(wrapper)} {sys.executable} -m mpproxy {arguments} || true"
    checks = json.loads((bed.mbox if role == "mbox" else bed.victim).shell(command))["checks"]
    return {(each["check"], each["result"]): each["detail"] for each in checks}
