"""The Unix socket on which `mpproxy doctor` asks a running engine about its tunnels."""

import json
import os
import socket
import struct
from collections.abc import Iterable
from contextlib import suppress

from mpproxy.state.engine_report import LinkReport

_NAME = "\0mpproxy/mbox"  # The abstract address that `try_lock("mbox")` binds.
_UCRED = struct.Struct("=iII")  # `struct ucred`: the peer's process, user and group ids.


class StatusSocket:
    """Listens on the socket that is also the engine's lock.

    Any local user can connect to an abstract socket, so it answers only root and the engine's user.
    """

    def __init__(self, lock: socket.socket) -> None:
        self._lock = lock
        lock.setblocking(False)
        lock.listen(4)

    def answer(self, links: Iterable[LinkReport]) -> bool:
        """Sends the reports to one waiting caller. Returns whether a caller was answered."""
        with suppress(OSError), self._lock.accept()[0] as caller:
            _, user, _ = _UCRED.unpack(
                caller.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _UCRED.size)
            )
            if user in (0, os.geteuid()):
                caller.send(json.dumps(list(links)).encode(), socket.MSG_DONTWAIT)
                return True
        return False


def ask() -> list[LinkReport] | None:
    """Returns the running engine's reports, or None if no engine runs here.

    Raises OSError if an engine runs but does not answer us.
    """
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(5)
        try:
            sock.connect(_NAME)
        except ConnectionRefusedError:
            return None
        if not (reply := b"".join(iter(lambda: sock.recv(1 << 16), b""))):
            raise PermissionError("the running mbox tells only root and its own user")
    return [LinkReport(*link) for link in json.loads(reply)]
