"""Generates small packets from many senders, with the XDP program in kernel/lab.bpf.c.

Each line of input starts one burst. It gives the target, the number of senders, the seconds, and
the most packets a second (0 for no limit). The answer is the seconds taken and the packets sent.
"""

import ctypes as c
import os
import socket
import sys
import time
from ipaddress import ip_address

from mpproxy.core.wire import ip
from mpproxy.dataplane.bpf.libbpf import Object, check, library
from mpproxy.lab.testbed.addresses import (
    FIRST_OF_MANY,
    LONGEST_RUN_S,
    ORIGIN_PORT,
    SIDE_NET,
    AddressPlan,
    require_testbed,
)

_FRAME_BYTES = 64
_DATA_BYTES = 22
_SEGMENTS = 64  # In one call. The kernel cuts them apart.
_UDP_SEGMENT = 103
_STEP_S = 0.002


class _Load(c.Structure):
    __slots__ = ()
    _fields_ = (
        ("frame", c.c_uint8 * _FRAME_BYTES),
        ("sent", c.c_uint64),
        ("senders", c.c_uint32),
        ("device", c.c_uint32),
    )


def main(next_hop: bytes) -> None:
    require_testbed()
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    loaded, plan = Object("lab", {}, {}), AddressPlan(4)
    load, program = loaded.map("loads").array(_Load)[0], loaded.program("generate")
    load.device = socket.if_nametoindex("to-mbox")
    tap = socket.if_nametoindex("spout")
    check(library().bpf_xdp_attach(tap, program.descriptor, 0, None))
    sock, data = socket.socket(type=socket.SOCK_DGRAM), bytes(_SEGMENTS * _DATA_BYTES)
    sock.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, _DATA_BYTES)
    sock.connect((plan.address(SIDE_NET, 2), ORIGIN_PORT))
    print("ready", file=sys.stderr, flush=True)
    for line in sys.stdin:
        target, senders, seconds, most_per_s = line.split()
        to = ip_address({"front": plan.front, "victim": plan.victim}[target]).packed
        packet = ip.udp_packet(
            ip.Flow(FIRST_OF_MANY.packed, to, ip.UDP, 5000, ORIGIN_PORT), bytes(_DATA_BYTES)
        )
        frame = next_hop + b"\2\0\0\0\0\1\x08\0" + packet
        load.frame[:], load.senders = frame, int(senders)
        start, sent = time.monotonic(), 0
        while (elapsed_s := time.monotonic() - start) < min(float(seconds), LONGEST_RUN_S):
            if 0 < int(most_per_s) * elapsed_s < sent:
                time.sleep(_STEP_S)
            else:
                sock.send(data)
                sent += _SEGMENTS
        print(time.monotonic() - start, sent, flush=True)


if __name__ == "__main__":
    main(bytes.fromhex(sys.argv[1].replace(":", "")))
