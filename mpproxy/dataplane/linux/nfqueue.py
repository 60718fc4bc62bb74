"""The kernel's NFQUEUEs, as the engines that use them see one."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from mpproxy.core.wire import ip
from mpproxy.system.errors import SetupError

_FIRST_QUEUE = 0x4D50
_QUEUE_PACKETS = 4096
_BUFFER_BYTES = 8 << 20
_TURN_PACKETS = 256
_MINOR_PART = 16


class _TurnOver(Exception):
    """The library has no other way to be told to return."""


class Nfqueue:
    """An NFQUEUE with the first free number. `handle` gives each packet its verdict."""

    def __init__(
        self, stack: ExitStack, handle: Callable[[Any], None], *, is_minor: bool = False
    ) -> None:
        """A minor queue has short turns, so a flood in it takes only the time that others leave."""
        self._handle, self._left = handle, 0
        self._turn = _TURN_PACKETS // _MINOR_PART if is_minor else _TURN_PACKETS
        length = _QUEUE_PACKETS // 4 if is_minor else _QUEUE_PACKETS
        self._queue = library().NetfilterQueue()
        stack.callback(self._queue.unbind)
        for self.number in range(_FIRST_QUEUE, _FIRST_QUEUE + 256):
            # It warns when the buffer is smaller than asked, as it is in a user namespace.
            with warnings.catch_warnings(action="ignore"), suppress(OSError):
                self._queue.bind(self.number, self._on_packet, length, sock_len=_BUFFER_BYTES)
                return
        raise SetupError("cannot bind an NFQUEUE; the kernel needs the nfnetlink_queue module")

    @property
    def target(self) -> str:
        """For a firewall rule."""
        return f"-j NFQUEUE --queue-num {self.number}"

    def fileno(self) -> int:
        return int(self._queue.get_fd())

    def drain(self) -> None:
        """Handles packets until none waits, or a flood has had its turn."""
        self._left = self._turn
        with suppress(_TurnOver):
            self._queue.run(block=False)

    def _on_packet(self, queued: Any) -> None:
        self._handle(queued)
        self._left -= 1
        if self._left <= 0:
            raise _TurnOver


def may_replace(packet: bytes, other: bytes, *, is_tracked: bool = False) -> bool:
    """Whether a verdict can carry `other`.

    Newer kernels let the protocol change only in IPv4 that connection tracking has not yet seen.
    """
    version = packet[0] >> 4
    is_free = version == 4 and not is_tracked
    return version == other[0] >> 4 and (is_free or ip.protocol_of(packet) == ip.protocol_of(other))


def library() -> Any:
    try:
        import netfilterqueue
    except ImportError:
        raise SetupError(
            "NetfilterQueue is not installed; install a C compiler and libnetfilter-queue-dev, "
            "then mpproxy with its `nfqueue` extra"
        ) from None
    return netfilterqueue
