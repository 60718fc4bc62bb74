"""The datapath's state for one link, apart from the senders' rows."""

import ctypes as c


class LinkState(c.Structure):
    """With eBPF, the kernel shares this memory, so the layout must match the C struct."""

    __slots__ = ()
    _fields_ = (
        # Written by the datapath.
        ("busy_until_ns", c.c_int64),  # A model of the output queue: when it will be empty.
        ("next_probe_ns", c.c_int64),
        ("sampled_until_ns", c.c_int64),  # A token bucket for distinct capabilities.
        ("sent_bytes", c.c_uint64),
        ("surcharge_bytes", c.c_uint64),  # Unverified packets' charges beyond their real size.
        # Written by the control loop.
        ("ceiling", c.c_uint64),  # Bytes a second. Zero leaves the output queues unshaped.
        ("best_effort_open", c.c_uint32),
        ("is_sub_packet", c.c_uint32),  # The link is full, and in the sub-packet regime.
        ("ticked_ns", c.c_int64),
    )
