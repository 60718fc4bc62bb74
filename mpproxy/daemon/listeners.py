"""A daemon's listening sockets."""

import resource
import socket
from collections.abc import Container
from contextlib import ExitStack

from mpproxy.config.values import Endpoint
from mpproxy.system.errors import SetupError
from mpproxy.system.sockets import BACKLOG, bound_socket, try_lock

# TCP keepalive detects a client that has vanished from a silent connection, in about three minutes.
_KEEPALIVE = {socket.TCP_KEEPIDLE: 120, socket.TCP_KEEPINTVL: 20, socket.TCP_KEEPCNT: 3}


class Listeners:
    """The listening sockets, and a lock on each address that keeps a second daemon off it.

    The supervisor holds every socket open, so clients wait in the backlog while a worker is
    replaced.
    """

    def __init__(self, stack: ExitStack, endpoints: list[Endpoint]) -> None:
        """Locks the addresses, and raises the limit on open files. Raises `SetupError`."""
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        self._sockets: list[socket.socket] = []
        stack.callback(self.close)
        for endpoint in endpoints:
            if not self.lock(str(endpoint)):
                raise SetupError(f"another mbox listens on {endpoint}; stop it first")

    def lock(self, name: str) -> socket.socket | None:
        """Takes a lock that is released with the listeners, or returns None if it is held."""
        if lock := try_lock(name):
            self._sockets.append(lock)
        return lock

    def listen(self, endpoint: Endpoint) -> socket.socket:
        """Opens another SO_REUSEPORT socket on the address, so each worker can have its own."""
        self._sockets.append(listener := bound_socket(endpoint.host, endpoint.port, shared=True))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE.items():
            listener.setsockopt(socket.IPPROTO_TCP, option, value)
        listener.listen(BACKLOG)
        return listener

    def close(self, but: Container[socket.socket] = ()) -> None:
        """Closes this process's copies of the locks and the sockets, except those in `but`."""
        for sock in self._sockets:
            if sock not in but:
                sock.close()
