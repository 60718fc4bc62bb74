"""What every engine needs: raw sockets, a main loop, a clock offset, and the engine's lock."""

import ctypes
import select
import signal
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from ipaddress import ip_address
from pathlib import Path

from mpproxy.core.base.addresses import Address
from mpproxy.core.base.units import SECOND
from mpproxy.dataplane.linux.nfqueue import Nfqueue
from mpproxy.system import heartbeat
from mpproxy.system.errors import SetupError
from mpproxy.system.sockets import try_lock

_CAP_NET_ADMIN, _CAP_NET_RAW = 12, 13  # Bit numbers in a process's capability set.
_IP_MTU, _IPV6_MTU = 14, 24  # Socket options that Python does not name.
_SO_SNDBUFFORCE = 32  # Like SO_SNDBUF, but it may exceed net.core.wmem_max.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # Parameters of mallopt(3).
_SEND_BUFFER_BYTES = 32 << 20


class RawSender:
    """Sends whole IP packets through raw sockets. No UDP socket is bound to the tunnel's ports."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._sockets: dict[int, socket.socket] = {}

    def flush(self, outbox: list[bytes]) -> None:
        """Sends every packet in `outbox`, and clears it."""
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
            # Packets that wait in the output queues count against this socket's send buffer.
            for option in (socket.SO_SNDBUF, _SO_SNDBUFFORCE):
                with suppress(PermissionError):
                    sock.setsockopt(socket.SOL_SOCKET, option, _SEND_BUFFER_BYTES)
        with suppress(OSError):  # A failed send is treated like any other packet loss.
            self._sockets[family].sendto(packet, (socket.inet_ntop(family, destination), 0))


class Stop(BaseException):
    """Raised by `Loop.now_ns` to leave the main loop, even from inside a packet's handler."""


class Loop:
    """Serves NFQUEUEs and runs periodic work, until SIGTERM, SIGINT or SIGHUP.

    `periodic_work` takes the time, and returns the time at which it is next due. A signal that the
    process already ignores stays ignored.
    """

    def __init__(self, periodic_work: Callable[[int], int]) -> None:
        self._periodic_work = periodic_work
        self._due_ns = 0
        self._stopping = False
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if signal.getsignal(number) is not signal.SIG_IGN:
                signal.signal(number, self._on_signal)

    def now_ns(self) -> int:
        """Runs the periodic work if it is due, and returns the monotonic time.

        Packet handlers get the time from here, so that a flood cannot delay the periodic work.
        """
        now_ns = time.monotonic_ns()
        if now_ns < self._due_ns:
            return now_ns
        if self._stopping:
            raise Stop
        heartbeat.beat()
        self._due_ns = self._periodic_work(now_ns)
        return time.monotonic_ns()

    def run(self, queues: Sequence[Nfqueue]) -> None:
        with suppress(Stop):
            while True:
                now_ns = self.now_ns()
                ready, _, _ = select.select(queues, [], [], max(self._due_ns - now_ns, 0) / SECOND)
                for queue in ready:
                    queue.drain()

    def _on_signal(self, number: int, frame: object) -> None:
        self._stopping = True


def unix_offset_ns() -> int:
    """Returns what to add to the monotonic clock to get Unix time."""
    return time.time_ns() - time.monotonic_ns()


def route_to(address: Address) -> tuple[Address, int]:
    """Returns the source address and the MTU of the kernel's route. Raises OSError if none."""
    family, level, option = (
        (socket.AF_INET, socket.IPPROTO_IP, _IP_MTU)
        if address.version == 4
        else (socket.AF_INET6, socket.IPPROTO_IPV6, _IPV6_MTU)
    )
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((str(address), 1))  # Sends nothing.
        return ip_address(probe.getsockname()[0]), probe.getsockopt(level, option)


def keep_freed_memory() -> None:
    """Tells malloc to keep freed memory for reuse, and not to return it to the kernel.

    Otherwise, with a million rows, the control loop spends a third of its time getting new pages
    for its temporary arrays.
    """
    with suppress(AttributeError):  # Only glibc has this.
        for option, size_bytes in ((_M_MMAP_THRESHOLD, 32 << 20), (_M_TRIM_THRESHOLD, 256 << 20)):
            ctypes.CDLL(None).mallopt(option, size_bytes)


def require_privilege() -> None:
    """Raises `SetupError` unless this process has CAP_NET_ADMIN and CAP_NET_RAW."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    if not all(int(status["CapEff"], 16) >> bit & 1 for bit in (_CAP_NET_ADMIN, _CAP_NET_RAW)):
        raise SetupError("a tunnel needs CAP_NET_ADMIN and CAP_NET_RAW; run as root, or grant them")


def acquire_engine_lock(stack: ExitStack, role: str) -> socket.socket:
    """Takes the lock that allows one engine for each role in a network namespace.

    Returns the lock, which is a bound Unix socket. Raises `SetupError` if another process holds it,
    or if this process lacks the privilege to run an engine.
    """
    require_privilege()
    lock = try_lock(role)
    if lock is None:
        raise SetupError(
            f"another {role} has tunnels on this machine; stop it, or use one file for both"
        )
    return stack.enter_context(lock)
