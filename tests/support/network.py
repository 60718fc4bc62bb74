"""A client's network, whose address can change under it."""

import socket
import threading
from contextlib import suppress


class Network:
    """Passes connections on to a port, from `source`."""

    def __init__(self, port, source):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port, self._target, self._source = self._listener.getsockname()[1], port, source
        self._sockets, self._lock = [], threading.Lock()
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._sockets.append(self._listener)
        self.move(None)

    def move(self, source):
        """As from Wi-Fi to mobile: the open connections are lost."""
        with self._lock:
            self._source = source
            while self._sockets:
                with self._sockets.pop() as sock, suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                with self._lock:
                    far = socket.create_connection(
                        ("127.0.0.1", self._target), source_address=(self._source, 0)
                    )
                    self._sockets += near, far
                for pair in ((near, far), (far, near)):
                    threading.Thread(target=_pump, args=pair, daemon=True).start()


def _pump(source, sink):
    with suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
