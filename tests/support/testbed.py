"""What tests do to a testbed."""

from mpproxy.config.values import Endpoint
from mpproxy.lab.plan import MBOX_PORT, SITE

SNAPSHOT = """iptables-save; ip6tables-save; tc qdisc; ip -o link
for way in ingress egress; do tc filter show dev to-router $way; done"""


def upload(bed, size=200_000, client=0, timeout_s=10):
    """The size that the origin says it got, and the port that it came from."""
    front = Endpoint(bed.plan.front, MBOX_PORT)
    return bed.clients.run(
        *("curl", "-sSL", "-m", str(timeout_s), "--noproxy", "*", "--connect-to", f"::{front}"),
        *("--interface", bed.plan.client(client)),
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
