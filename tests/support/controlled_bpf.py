"""A build of the eBPF programs whose clock and random numbers the test sets.

It compiles the real sources, with three helpers redefined to read a map. The programs run by
BPF_PROG_TEST_RUN, on frames that the test hands them. They are attached to nothing, and a redirect
is only a return value.
"""

import ctypes as c
from contextlib import contextmanager
from unittest.mock import patch

from mpproxy.dataplane.bpf import libbpf
from tests.support.bpf_build import compile_bpf
from tests.support.skips import require_ebpf

TC_UNSPEC, TC_OK, TC_SHOT, TC_STOLEN, TC_REDIRECT = -1, 0, 2, 4, 7
XDP_DROP, XDP_PASS, XDP_REDIRECT = 1, 2, 4
LOOPBACK = 1  # The device on which a test run's frame seems to arrive.

_ETHER_TYPES = {4: b"\x08\x00", 6: b"\x86\xdd"}
_ETHERNET_BYTES = 14
_PRELUDE = """
#include "common.h"

struct inputs {
    u64 now_ns, random;
};
SHARED_ARRAY(inputs, struct inputs);

#define INPUT(field) ({ struct inputs *in = at_index(&inputs, 0); in ? in->field : 0; })
#define bpf_ktime_get_ns() INPUT(now_ns)
#define bpf_ktime_get_coarse_ns() INPUT(now_ns)
#define bpf_get_prandom_u32() ((u32)INPUT(random))
"""


class Inputs(c.Structure):
    _fields_ = (("now_ns", c.c_uint64), ("random", c.c_uint64))


def build(role, folder):
    require_ebpf()
    return compile_bpf(f'{_PRELUDE}#include "{role}.bpf.c"\n', folder / f"{role}.bpf.o")


@contextmanager
def loading(path):
    """Within it, the product loads this object in place of its own, and its hash salt is fixed."""
    with (
        patch.object(libbpf, "path_of", lambda role: path),
        patch("secrets.token_bytes", lambda size: bytes(range(1, size + 1))),
    ):
        yield


def inputs_of(loaded):
    return loaded.map("inputs").array(Inputs)[0]


def run(loaded, program, packet):
    """The program's result, and the IP packet as the program left it."""
    frame = bytes(12) + _ETHER_TYPES[packet[0] >> 4] + packet
    result, frame = loaded.program(program).run(frame)
    return result, frame[_ETHERNET_BYTES:]


def fields_of(structure):
    """Its fields by name, so that a failed comparison shows which of them differ."""
    values = {name: getattr(structure, name) for name, _ in structure._fields_}
    return {name: v[:] if isinstance(v, c.Array) else v for name, v in values.items()}
