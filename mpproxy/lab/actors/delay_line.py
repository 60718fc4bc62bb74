"""Adds latency by copying frames between two devices after a delay, for kernels with no netem."""

import select
import socket
import sys
import time
from collections import deque
from contextlib import suppress

from mpproxy.lab.testbed.addresses import LONGEST_RUN_S, require_testbed

_ETH_P_ALL = 3
_SOL_PACKET = 263
_PACKET_VNET_HDR = 15
_PACKET_IGNORE_OUTGOING = 23
_BUFFER_BYTES = 4 << 20


def _tap(device: str) -> socket.socket:
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
    tap.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)  # Carries checksum and segmentation offload.
    tap.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    tap.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
    tap.bind((device, _ETH_P_ALL))
    return tap


def main(delay_s: float) -> None:
    require_testbed()
    one = _tap("to-mbox")
    other = _tap("to-router")
    in_flight: deque[tuple[float, socket.socket, bytes]] = deque()
    print("ready", file=sys.stderr, flush=True)
    end = time.monotonic() + LONGEST_RUN_S
    while (now := time.monotonic()) < end:
        while in_flight and in_flight[0][0] <= now:
            _, tap, frame = in_flight.popleft()
            with suppress(OSError):
                tap.send(frame)
        wait_s = max(in_flight[0][0] - time.monotonic(), 0) if in_flight else 1
        for tap in select.select((one, other), (), (), wait_s)[0]:
            with suppress(BlockingIOError):
                for _ in range(64):
                    frame = tap.recv(70_000)
                    in_flight.append(
                        (time.monotonic() + delay_s, other if tap is one else one, frame)
                    )


if __name__ == "__main__":
    main(float(sys.argv[1]) / 1000)
