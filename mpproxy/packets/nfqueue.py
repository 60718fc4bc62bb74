"""What both engines need from the machine: queues, a way to send, a clock and a main loop."""

import select
import signal
import socket
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from mpproxy.config.listeners import claim
from mpproxy.core.senders import Address
from mpproxy.core.units import SECOND
from mpproxy.packets.errors import SetupError

_FIRST_QUEUE = 0x4D50
_QUEUE_PACKETS = 4096
_BUFFER_BYTES = 8 << 20
_SEND_BUFFER_BYTES = 32 << 20
_TURN_PACKETS = 256
_MINOR_PART = 16
_CAP_NET_ADMIN, _CAP_NET_RAW = 12, 13
_IP_MTU, _IPV6_MTU = 14, 24  # Socket options that Python does not name.
_SO_SNDBUFFORCE = 32


class _TurnOver(Exception):
    """The library has no other way to be told to return."""


class Queue:
    """An NFQUEUE with the first free number. `handle` gives each packet its verdict."""

    def __init__(
        self, stack: ExitStack, handle: Callable[[Any], None], *, is_minor: bool = False
    ) -> None:
        """A minor queue has short turns, so a flood in it takes only the time that others leave."""
        self._handle, self._left = handle, 0
        self._turn = _TURN_PACKETS // _MINOR_PART if is_minor else _TURN_PACKETS
        length = _QUEUE_PACKETS // 4 if is_minor else _QUEUE_PACKETS
        self._queue = _library().NetfilterQueue()
        stack.callback(self._queue.unbind)
        for self.number in range(_FIRST_QUEUE, _FIRST_QUEUE + 256):
            # It warns when the buffer is smaller than asked, as it is in a user namespace.
            with warnings.catch_warnings(action="ignore"), suppress(OSError):
                self._queue.bind(self.number, self._on_packet, length, sock_len=_BUFFER_BYTES)
                return
        raise SetupError("cannot bind an NFQUEUE; the kernel needs the nfnetlink_queue module")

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


class RawSender:
    """Sends whole IP packets, since the tunnel's ports belong to no socket."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._sockets: dict[int, socket.socket] = {}

    def empty(self, outbox: list[bytes]) -> None:
        for packet in outbox:
            self.send(packet)
        outbox.clear()

    def send(self, packet: bytes) -> None:
        family, destination = (
            (socket.AF_INET, packet[16:20])
            if packet[0] >> 4 == 4
            else (socket.AF_INET6, packet[24:40])
        )
        if family not in self._sockets:
            kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
            sock = self._stack.enter_context(socket.socket(family, kind, socket.IPPROTO_RAW))
            self._sockets[family] = sock
            # What waits in the output queues is charged to it.
            for option in (socket.SO_SNDBUF, _SO_SNDBUFFORCE):
                with suppress(PermissionError):
                    sock.setsockopt(socket.SOL_SOCKET, option, _SEND_BUFFER_BYTES)
        with suppress(OSError):  # A packet that cannot leave is a lost one, and is noticed as such.
            self._sockets[family].sendto(packet, (socket.inet_ntop(family, destination), 0))


class Stop(BaseException):
    """Raised by a tick to leave the main loop, even from inside a handler."""


class Loop:
    """Runs queues, and a tick that returns when it is next due, until a signal to stop."""

    def __init__(self, tick: Callable[[int], int]) -> None:
        self._tick = tick
        self._due_ns = 0
        self._stopping = False
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if signal.getsignal(number) is not signal.SIG_IGN:
                signal.signal(number, self._on_signal)

    def now_ns(self) -> int:
        """The time, after running the tick if it is due."""
        now_ns = time.monotonic_ns()
        if now_ns < self._due_ns:
            return now_ns
        if self._stopping:
            raise Stop
        self._due_ns = self._tick(now_ns)
        return time.monotonic_ns()

    def run(self, queues: Sequence[Queue]) -> None:
        with suppress(Stop):
            while True:
                now_ns = self.now_ns()
                ready, _, _ = select.select(queues, [], [], max(self._due_ns - now_ns, 0) / SECOND)
                for queue in ready:
                    queue.drain()

    def _on_signal(self, number: int, frame: object) -> None:
        self._stopping = True


def unix_offset_ns() -> int:
    return time.time_ns() - time.monotonic_ns()


def route_to(address: Address) -> tuple[Address, int]:
    """The source address and the MTU that the kernel has for this destination."""
    family, level, option = (
        (socket.AF_INET, socket.IPPROTO_IP, _IP_MTU)
        if address.version == 4
        else (socket.AF_INET6, socket.IPPROTO_IPV6, _IPV6_MTU)
    )
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((str(address), 1))  # Sends nothing.
        return ip_address(probe.getsockname()[0]), probe.getsockopt(level, option)


def take_machine(stack: ExitStack, role: str) -> None:
    """Checks that an engine can run here, and that no other has the same role."""
    _library()
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    if not all(int(status["CapEff"], 16) >> bit & 1 for bit in (_CAP_NET_ADMIN, _CAP_NET_RAW)):
        raise SetupError("a tunnel needs CAP_NET_ADMIN and CAP_NET_RAW; run as root, or grant them")
    lock = claim(role)
    if lock is None:
        raise SetupError(
            f"another {role} has tunnels on this machine; stop it, or use one file for both"
        )
    stack.enter_context(lock)


def _library() -> Any:
    try:
        import netfilterqueue
    except ImportError:
        raise SetupError(
            "NetfilterQueue is not installed; install a C compiler and libnetfilter-queue-dev, "
            "then mpproxy with its `nfqueue` extra"
        ) from None
    return netfilterqueue
