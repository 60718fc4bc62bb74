"""An origin that speaks only HTTP/2, on the pure Python library, which checks all that it gets."""

import socket
import threading
from contextlib import suppress
from dataclasses import dataclass, field

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import ProtocolError
from h2.settings import SettingCodes, Settings


@dataclass
class Asked:
    """One request. A test answers it from any thread."""

    peer: "Peer"
    id: int
    head: dict
    body: bytearray = field(default_factory=bytearray)
    trailers: dict = field(default_factory=dict)
    reset: int | None = None
    sent_bytes: int = 0

    def send_head(self, status=200, fields=(), ends=False):
        self.peer.do("send_headers", self.id, [(":status", str(status)), *fields], ends)

    def answer(self, body=b"ok", fields=(), trailers=()):
        self.send_head(200, fields)
        peer = self.peer
        while self.sent_bytes < len(body):
            with peer.changed:
                peer.changed.wait_for(lambda: peer.h2.local_flow_control_window(self.id), 20)
                size = min(peer.h2.local_flow_control_window(self.id), 16384)
                peer.do("send_data", self.id, body[self.sent_bytes : self.sent_bytes + size])
            self.sent_bytes += size
        if trailers:
            peer.do("send_headers", self.id, trailers, True)
        else:
            peer.do("end_stream", self.id)


class Peer:
    """One connection."""

    def __init__(self, origin, sock):
        self.sock = sock
        self.asked = {}
        self.changed = threading.Condition()
        self.h2 = H2Connection(H2Configuration(client_side=False, header_encoding="latin-1"))
        limit = {SettingCodes.MAX_CONCURRENT_STREAMS: origin.most_streams}
        self.h2.local_settings = Settings(client=False, initial_values=limit)
        self._origin = origin

    def do(self, name, *arguments):
        with self.changed:
            result = getattr(self.h2, name)(*arguments)
            self.sock.sendall(self.h2.data_to_send())
            self.changed.notify_all()
            return result

    def serve(self):
        with suppress(OSError, ProtocolError), self.sock:
            if self._origin.farewells:
                self._origin.farewells -= 1
                self.h2.initiate_connection()
                self.do("close_connection")
            else:
                self.do("initiate_connection")
            while data := self.sock.recv(1 << 16):
                for event in self.do("receive_data", data):
                    with suppress(ProtocolError):
                        self._on_event(event)

    def _on_event(self, event):
        asked = self.asked.get(getattr(event, "stream_id", 0))
        if isinstance(event, events.RequestReceived):
            asked = self.asked[event.stream_id] = Asked(self, event.stream_id, dict(event.headers))
            self._origin.seen.append(asked)
            self._origin.on_head(asked)
        elif isinstance(event, events.DataReceived):
            asked.body += event.data
            if self._origin.reads:
                self.do("acknowledge_received_data", event.flow_controlled_length, asked.id)
        elif isinstance(event, events.TrailersReceived):
            asked.trailers = dict(event.headers)
        elif isinstance(event, events.StreamReset):
            asked.reset = event.error_code
        elif isinstance(event, events.StreamEnded):
            threading.Thread(target=self._answer, args=(asked,), daemon=True).start()

    def _answer(self, asked):
        with suppress(OSError, ProtocolError):
            self._origin.answer(asked)


class H2Origin:
    """Calls `on_head` as each request begins, and `answer` in a thread when it has all come."""

    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self.peers = []
        self.reset()
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.reset()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def reset(self):
        """Ends every connection, and waits until the mbox has too."""
        for peer in self.peers:
            with suppress(OSError):
                peer.sock.shutdown(socket.SHUT_WR)
                peer.thread.join(5)
        self.peers, self.seen = [], []
        self.answer, self.on_head = Asked.answer, lambda _: None
        self.most_streams = 1000
        self.reads = True
        self.farewells = 0  # This many new connections get a GOAWAY with their settings.

    def _accept(self):
        with suppress(OSError):
            while True:
                sock, _ = self._listener.accept()
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                peer = Peer(self, sock)
                peer.thread = threading.Thread(target=peer.serve, daemon=True)
                self.peers.append(peer)
                peer.thread.start()
