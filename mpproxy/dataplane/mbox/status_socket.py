"""Where `mpproxy doctor` asks a running engine about its tunnels, as root or as its user."""

import json
import os
import socket
import struct
from collections.abc import Iterable
from contextlib import suppress

from mpproxy.state.engine_report import LinkReport

_NAME = "\0mpproxy/mbox"  # The engine's lock.
_PEER = struct.Struct("=iII")


class StatusSocket:
    def __init__(self, lock: socket.socket) -> None:
        self._lock = lock
        lock.setblocking(False)
        lock.listen(4)

    def answer(self, links: Iterable[LinkReport]) -> bool:
        """Whether anyone has asked."""
        with suppress(OSError), self._lock.accept()[0] as caller:
            _, user, _ = _PEER.unpack(
                caller.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER.size)
            )
            if user in (0, os.geteuid()):
                caller.send(json.dumps(list(links)).encode(), socket.MSG_DONTWAIT)
                return True
        return False


def ask() -> list[LinkReport] | None:
    """None if no engine runs here. Raises OSError if one does, and does not tell us."""
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(5)
        try:
            sock.connect(_NAME)
        except ConnectionRefusedError:
            return None
        if not (said := b"".join(iter(lambda: sock.recv(1 << 16), b""))):
            raise PermissionError("the running mbox tells only root and its own user")
    return [LinkReport(*link) for link in json.loads(said)]
