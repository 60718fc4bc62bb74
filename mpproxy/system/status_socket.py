"""The Unix sockets on which `mpproxy doctor` asks a running daemon how it is."""

import json
import os
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mpproxy.system.sockets import lock_address

_UCRED = struct.Struct("=iII")  # `struct ucred`: the peer's process, user and group ids.
_TIMEOUT_S = 5


class StatusSocket:
    """Listens on a socket from `try_lock`.

    Any local user can connect to an abstract socket, so it answers only root and our own user.
    """

    def __init__(self, lock: socket.socket) -> None:
        self._lock = lock
        lock.setblocking(False)
        lock.listen(4)

    def answer(self, status: Callable[[], object]) -> bool:
        """Sends the status as JSON to one waiting caller. Returns whether there was one."""
        with suppress(OSError), self._lock.accept()[0] as caller:
            _, user, _ = _UCRED.unpack(
                caller.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _UCRED.size)
            )
            if user in (0, os.geteuid()):
                caller.send(json.dumps(status()).encode(), socket.MSG_DONTWAIT)
                return True
        return False


def ask(name: str) -> Any:
    """Returns the status from the holder of the named lock, or None if nobody holds it.

    Raises TimeoutError if the holder is silent, and PermissionError if it will not tell us.
    """
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(_TIMEOUT_S)
        try:
            sock.connect(lock_address(name))
        except ConnectionRefusedError:
            return None
        except BlockingIOError:  # Its backlog is full.
            raise TimeoutError("timed out") from None
        if not (reply := b"".join(iter(lambda: sock.recv(1 << 16), b""))):
            raise PermissionError("the running daemon tells only root and its own user")
    return json.loads(reply)
