"""What one process tells the rest of its daemon: its heartbeat, and the faults that it has met."""

import ctypes
from typing import NamedTuple

from mpproxy.core.base.memory import Memory, Process
from mpproxy.state.shared_value import SharedValue, json_codec

_MOST_BYTES = 1 << 18


class Fault(NamedTuple):
    """Something that does not work, or that did not until lately."""

    name: str  # What is at fault, such as "firewall" or "worker 1".
    text: str  # A whole sentence.
    remedy: str = ""
    is_vital: bool = False  # Whether the daemon is unhealthy while the fault lasts.
    began_s: float = 0.0  # By the monotonic clock.
    ended_s: float | None = None


_CODEC = json_codec(list[Fault])


class ProcessStatus:
    """Shared memory that only one kind of process can write."""

    def __init__(self, memory: Memory, writer: Process) -> None:
        self.heartbeat = memory.numbers("heartbeat", ctypes.c_double, 1, writer)
        self.faults = SharedValue[list[Fault]](memory, "faults", writer, _CODEC, [], _MOST_BYTES)
