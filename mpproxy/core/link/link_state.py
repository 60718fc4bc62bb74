"""What one link's packet step keeps besides rows. With eBPF, the kernel has the same memory."""

import ctypes as c


class LinkState(c.Structure):
    _fields_ = (
        # The packet step.
        ("busy_until_ns", c.c_int64),  # A model of the output queue: when it will be empty.
        ("next_probe_ns", c.c_int64),
        ("sampled_until_ns", c.c_int64),  # A token bucket for distinct capabilities.
        ("sent_bytes", c.c_uint64),
        ("surcharge_bytes", c.c_uint64),  # What strangers' packets counted for beyond their size.
        # The control tick.
        ("ceiling", c.c_uint64),  # Bytes a second. Zero leaves the output queues unshaped.
        ("best_effort_open", c.c_uint32),
        ("is_crowded", c.c_uint32),  # The link is full, and a share is a few packets a second.
        ("ticked_ns", c.c_int64),
    )
