"""Wraps the NetfilterQueue library, through which the kernel hands packets to Python."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from mpproxy.core.wire import ip
from mpproxy.system.errors import SetupError

_FIRST_QUEUE = 0x4D50
_QUEUE_PACKETS = 4096
_BUFFER_BYTES = 8 << 20  # The receive buffer of a queue's netlink socket.
_BATCH_PACKETS = 256  # The most packets that one `drain` handles.
_LOW_PRIORITY_DIVISOR = 16  # A low-priority queue's batch is this many times smaller.


class _BatchDone(Exception):
    """Raised from the callback to end a batch. The library has no other way to return early."""


class Nfqueue:
    """Binds the first free NFQUEUE number. `handle` must accept or drop each packet."""

    def __init__(
        self, stack: ExitStack, handle: Callable[[Any], None], *, is_low_priority: bool = False
    ) -> None:
        """A low-priority queue is shorter, and is drained in smaller batches.

        So a flood in that queue delays the other queues very little.
        """
        self._handle = handle
        self._packets_left = 0
        self._batch_packets = (
            _BATCH_PACKETS // _LOW_PRIORITY_DIVISOR if is_low_priority else _BATCH_PACKETS
        )
        length = _QUEUE_PACKETS // 4 if is_low_priority else _QUEUE_PACKETS
        self._queue = import_binding().NetfilterQueue()
        stack.callback(self._queue.unbind)
        for self.number in range(_FIRST_QUEUE, _FIRST_QUEUE + 256):
            # The library warns if it gets a smaller buffer, as it does in a user namespace.
            with warnings.catch_warnings(action="ignore"), suppress(OSError):
                self._queue.bind(self.number, self._on_packet, length, sock_len=_BUFFER_BYTES)
                return
        raise SetupError("cannot bind an NFQUEUE; the kernel needs the nfnetlink_queue module")

    @property
    def target(self) -> str:
        """The iptables target that sends a packet to this queue."""
        return f"-j NFQUEUE --queue-num {self.number}"

    def fileno(self) -> int:
        return int(self._queue.get_fd())

    def drain(self) -> None:
        """Handles the waiting packets, up to one batch, so that a flood cannot starve the loop."""
        self._packets_left = self._batch_packets
        with suppress(_BatchDone):
            self._queue.run(block=False)

    def _on_packet(self, queued: Any) -> None:
        self._handle(queued)
        self._packets_left -= 1
        if self._packets_left <= 0:
            raise _BatchDone


def may_replace(packet: bytes, other: bytes, *, is_tracked: bool = False) -> bool:
    """Returns whether an NFQUEUE verdict can replace `packet` with `other`.

    The IP version must stay the same. Newer kernels also refuse a change of protocol, except in an
    IPv4 packet that connection tracking has not yet seen.
    """
    version = packet[0] >> 4
    may_change_protocol = version == 4 and not is_tracked
    return version == other[0] >> 4 and (
        may_change_protocol or ip.protocol_of(packet) == ip.protocol_of(other)
    )


def import_binding() -> Any:
    """Imports NetfilterQueue, which is optional. Raises `SetupError` if it is missing."""
    try:
        import netfilterqueue
    except ImportError:
        raise SetupError(
            "NetfilterQueue is not installed; install a C compiler and libnetfilter-queue-dev, "
            "then mpproxy with its `nfqueue` extra"
        ) from None
    return netfilterqueue
