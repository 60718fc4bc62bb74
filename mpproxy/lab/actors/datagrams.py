"""A flood that ignores loss, injected at the mbox under the bots' identities.

The policer knows a packet's sender by its source port. So each bot holds an upstream connection
open, and its datagrams are sent from the same port number.
"""

import itertools
import socket
import sys
import time
from contextlib import suppress

from mpproxy.core.link.capability import overhead_bytes
from mpproxy.core.wire import ip
from mpproxy.lab.actors.counting_origin import LABEL_BYTES
from mpproxy.lab.testbed.addresses import LONGEST_RUN_S, ORIGIN_PORT, AddressPlan, require_testbed

_MTU = 1500
_TCP_HEADER_BYTES = 32  # With timestamps. A datagram carries as much as a full segment does.
_STEP_S = 0.0004  # With longer gaps the queue drains a little, and lets TCP in undefended.


def main(plan: AddressPlan, rate_bit: int, on_s: float, off_s: float, bots: dict[str, int]) -> None:
    require_testbed()
    headers = overhead_bytes(plan.ip_version) + ip.HEADER_BYTES[plan.ip_version] + _TCP_HEADER_BYTES
    senders = []
    for address, port in bots.items():
        sock = socket.socket(plan.family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
        sock.bind((plan.mbox, port))
        senders.append((sock, address.ljust(LABEL_BYTES).encode().ljust(_MTU - headers, b"\0")))
    turns = itertools.cycle(senders)
    sent = 0
    print("ready", file=sys.stderr, flush=True)
    sys.stdin.readline()  # The signal to begin.
    start = time.monotonic()
    while (elapsed_s := time.monotonic() - start) < LONGEST_RUN_S:
        cycles, phase_s = divmod(elapsed_s, on_s + off_s)
        due = int((cycles * on_s + min(phase_s, on_s)) * rate_bit / 8 / _MTU)
        for sock, payload in itertools.islice(turns, due - sent):
            with suppress(OSError):
                sock.sendto(payload, (plan.victim, ORIGIN_PORT))
        sent = due
        time.sleep(_STEP_S)


if __name__ == "__main__":
    version, rate, on, off, *pairs = sys.argv[1:]
    ports = {address: int(port) for address, port in map(str.split, pairs)}
    main(AddressPlan(int(version)), int(rate), float(on), float(off), ports)
