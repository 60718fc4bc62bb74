"""The mbox's real engine with no front end, and with verified senders written into its table.

Verifying a million senders by redirect would take minutes. Each line of input has a count of
senders, and a capacity in bytes a second that replaces the estimate (0 keeps the estimate). A
negative capacity also marks the link as full, so that packets go through the output queues.
The answer is the control loop's median time in milliseconds since the previous line.
"""

import os
import select
import socket
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import structlog

from mpproxy.config import load
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.link.token_bucket_policer import TokenBucketPolicer
from mpproxy.core.senders.identity import Sender, SenderKind, SenderProfile
from mpproxy.core.senders.row_allocator import RowAllocator
from mpproxy.daemon.shared_state import SharedState
from mpproxy.dataplane.engines import MboxDataplane
from mpproxy.lab.testbed.addresses import FIRST_OF_MANY, require_testbed
from mpproxy.runtime.config_watcher import ConfigWatcher


def main(path: Path) -> None:
    require_testbed()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    structlog.configure(logger_factory=structlog.PrintLoggerFactory(sys.stderr))
    mbox = MboxDataplane(config := load.load(path, MboxConfig))
    state = SharedState(config, mbox.maps)
    table, (ours, theirs) = state.table, socket.socketpair(type=socket.SOCK_SEQPACKET)
    row_allocator, ticks_ms, proved = RowAllocator(table), list[float](), 0

    def obey(line: str) -> None:
        nonlocal proved
        senders, capacity = map(int, line.split())
        for number in range(proved, senders):
            key = (int(FIRST_OF_MANY) + number).to_bytes(16)
            table.insert(len(table.array), 0, SenderProfile(Sender(SenderKind.IPV4, key)))
        proved = max(proved, senders)
        table.requested_s[:] = time.monotonic_ns() // SECOND
        if capacity < 0:
            policer.estimator.resume(-capacity, time.monotonic_ns())
        elif capacity:
            policer.estimator.capacity, policer.estimator.limited = capacity, False
        print(median(ticks_ms or [0]), flush=True)
        ticks_ms.clear()

    def timed_tick(now_ns: int) -> None:
        tick(now_ns)
        ticks_ms.append((time.monotonic_ns() - now_ns) / MS)
        for ready in select.select([sys.stdin, theirs], [], [], 0)[0]:
            if ready is theirs:
                row_allocator.answer(theirs.recv(256), now_ns)
            else:
                obey(sys.stdin.readline() or sys.exit())

    with ExitStack() as stack:
        engine = mbox.engine(stack, state.for_engine(), ours)
        first = engine.links[0].encap.policer
        assert isinstance(first, TokenBucketPolicer)
        policer, tick = first, first.tick
        policer.tick = timed_tick  # type: ignore[method-assign]
        print("ready", file=sys.stderr, flush=True)
        engine.run(ConfigWatcher(state.config, lambda: None))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
