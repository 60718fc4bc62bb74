"""HTTP/1.1 on real sockets, with every byte in the test's hands."""

import socket
import ssl
import threading
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

HOME = "127.0.0.2"
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
STREAM = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
EVENTS = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n"


@dataclass
class Message:
    head: bytes
    body: bytes = b""
    trailers: bytes = b""

    @property
    def line(self):
        return self.head.split(b"\r\n")[0]

    @property
    def status(self):
        return int(self.line.split()[1])

    @property
    def target(self):
        return self.line.split(b" ")[1].decode("latin-1")

    @property
    def fields(self):
        return [tuple(line.split(b": ", 1)) for line in self.head.split(b"\r\n")[1:-2]]

    def all(self, name):
        return [v.decode("latin-1") for n, v in self.fields if n.lower() == name.lower().encode()]

    def __getitem__(self, name):
        (value,) = self.all(name) or [None]
        return value

    @property
    def location(self):
        return urlsplit(self["Location"])


class Wire:
    def __init__(self, sock):
        self.sock, self.is_secure = sock, isinstance(sock, ssl.SSLSocket)
        sock.settimeout(20)
        self.file = sock.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.file.close()
        self.sock.close()

    def send(self, data):
        self.sock.sendall(data)
        return self

    def head(self):
        """None at a clean end."""
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            if not (line := self.file.readline()):
                assert not head
                return None
            head += line
        return Message(head)

    def chunk(self):
        size = int(self.file.readline() or self._cut(), 16)
        return self.file.read(size + 2)[:-2] if size else b""

    def body(self, message):
        if message["Transfer-Encoding"]:
            message.body = b"".join(iter(self.chunk, b""))
            message.trailers = b"".join(iter(self.file.readline, b"\r\n"))
        elif length := message["Content-Length"]:
            message.body = self.file.read(int(length))
            if len(message.body) < int(length):
                self._cut()
        elif message.line.startswith(b"HTTP/") and message.status not in (204, 304):
            message.body = self.file.read()
        return message

    def read(self):
        return self.body(self.head())

    def is_closed(self):
        """Waits to find out."""
        try:
            return self.file.read(1) == b""
        except ConnectionError:
            return True

    def _cut(self):
        raise ConnectionResetError


def request(host, target="/", method="GET", fields=(), body=None):
    lines = [f"{method} {target} HTTP/1.1", f"Host: {host}", *fields]
    if body is not None:
        lines.append(f"Content-Length: {len(body)}")
    return "\r\n".join([*lines, "", ""]).encode("latin-1") + (body or b"")


def response(status=200, fields=(), body=b""):
    lines = [f"HTTP/1.1 {status} Whatever", *fields, f"Content-Length: {len(body)}", "", ""]
    return "\r\n".join(lines).encode("latin-1") + body


class Origin:
    """Keeps the requests that it gets, and answers with `answer`: bytes, or a function of the
    wire and the request's head, which returns true to keep the connection."""

    def __init__(self, context=None, host="127.0.0.1", port=0):
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._listener = socket.create_server((host, port), family=family, backlog=4096)
        self._context = context
        self._sockets = []
        self.port = self._listener.getsockname()[1]
        self.url = f"{'https' if context else 'http'}://{f'[{host}]' if ':' in host else host}"
        self.url += f":{self.port}"
        self.reset()
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._sockets.append(self._listener)
        self.reset()
        self._listener.close()

    def reset(self):
        self.answer, self.seen, self.connections = OK, [], 0
        while self._sockets:
            with suppress(OSError):
                self._sockets.pop().shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                sock, _ = self._listener.accept()
                self.connections += 1
                threading.Thread(target=self._serve, args=(sock,), daemon=True).start()

    def _serve(self, sock):
        with suppress(OSError), sock:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._context:
                sock = self._context.wrap_socket(sock, server_side=True)
            self._sockets.append(sock)
            with Wire(sock) as wire:
                while message := wire.head():
                    self.seen.append(message)
                    if isinstance(self.answer, bytes):
                        wire.body(message)
                        wire.send(self.answer)
                    elif not self.answer(wire, message):
                        return


def is_listening(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0
