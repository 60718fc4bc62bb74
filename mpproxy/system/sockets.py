"""Binds listening sockets, inspects connected ones, and takes locks that die with their holder."""

import fcntl
import socket
import sys
import termios

BACKLOG = 4096


def bound_socket(host: str, port: int, *, shared: bool) -> socket.socket:
    """Returns a TCP socket that is bound but not listening. `shared` sets SO_REUSEPORT."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    sock = socket.socket(family)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, shared)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        sock.bind((host, port))
    except OSError:
        sock.close()
        raise
    return sock


def unacknowledged_bytes(fd: int) -> int:
    """Returns how much of what was written to a TCP socket the peer is not known to have."""
    return int.from_bytes(fcntl.ioctl(fd, termios.TIOCOUTQ, bytes(4)), sys.byteorder)


def try_lock(name: str) -> socket.socket | None:
    """Takes a named lock in this network namespace, or returns None if it is held.

    The lock is an abstract Unix socket, so the kernel releases it when its holder dies.
    """
    lock = socket.socket(socket.AF_UNIX)
    try:
        lock.bind(lock_address(name))
    except OSError:
        lock.close()
        return None
    return lock


def lock_address(name: str) -> str:
    return f"\0mpproxy/{name}"
