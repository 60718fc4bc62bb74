"""An HTTP/2 client with every frame in the test's hands. It checks nothing that it sends."""

import socket
import struct
import threading
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

import hpack
import pytest

from mpproxy.http import h2
from mpproxy.lab.testbed.addresses import SITE
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.wire import HOME, OK

needs_http2 = pytest.mark.skipif(not h2.IS_AVAILABLE, reason="the binding of libnghttp2 is missing")

#: A site's settings that let requests through with no token.
NO_TOKENS = {"redirect": {"exempt": [{"path": "/"}]}}
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS = range(5)
PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = range(6, 10)
END_STREAM = ACK = 1
END_HEADERS, PADDED = 4, 8
NO_ERROR, PROTOCOL_ERROR, INTERNAL_ERROR, REFUSED_STREAM, CANCEL, CALM = 0, 1, 2, 7, 8, 11
FRAME_BYTES = 16384
FIRST_WINDOW = 65535


def frame(kind, flags=0, stream=0, payload=b""):
    return len(payload).to_bytes(3) + struct.pack("!BBI", kind, flags, stream) + payload


def cancel(stream):
    return frame(RST_STREAM, 0, stream, CANCEL.to_bytes(4))


def head_frames(stream, block, ends=True):
    pieces = [block[at : at + FRAME_BYTES] for at in range(0, len(block), FRAME_BYTES)]
    return b"".join(
        frame(
            CONTINUATION if number else HEADERS,
            END_STREAM * (ends and not number) | END_HEADERS * (number == len(pieces) - 1),
            stream,
            piece,
        )
        for number, piece in enumerate(pieces)
    )


def hold_answers(origin):
    """The origin answers when the returned event is set."""
    may_answer = threading.Event()
    origin.answer = lambda wire, _: may_answer.wait(20) and wire.send(OK)
    return may_answer


def outcomes(mbox, client):
    return [line["outcome"] for line in mbox.events("request") if line["client"] == client]


def wait_for_outcome(mbox, client, outcome):
    wait_until(lambda: outcome in outcomes(mbox, client), f"the outcome {outcome}")


@dataclass
class Answer:
    heads: list = field(default_factory=list)  # Dictionaries: interim ones, the final, trailers.
    pairs: list = field(default_factory=list)  # The same heads as they came, with any repeats.
    body: bytes = b""
    has_ended: bool = False
    reset: int | None = None
    window: int = FIRST_WINDOW  # How much more the mbox lets us send.

    @property
    def statuses(self):
        return [int(head[":status"]) for head in self.heads if ":status" in head]

    @property
    def status(self):
        return self.statuses[-1] if self.heads else None

    @property
    def is_over(self):
        return self.has_ended or self.reset is not None


class H2Client:
    """`window` is each stream's. It is never reopened unless the test does that."""

    def __init__(self, wire, window=1 << 30):
        self.wire = wire
        self.wire.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.answers = defaultdict(Answer)
        self.settings = {}
        self.goaways = []  # Each is the last stream's id and the error code.
        self.answers_pings = True
        self.is_closed = False
        self.last_id = -1
        self._pongs = 0
        self._block = b""
        self._encoder, self._decoder = hpack.Encoder(), hpack.Decoder(1 << 20)
        settings = frame(SETTINGS, payload=struct.pack("!HI", 4, window))
        self.send(PREFACE + settings + frame(WINDOW_UPDATE, payload=(1 << 30).to_bytes(4)))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.wire.close()

    def send(self, data):
        """The mbox may already have hung up, which the next read shows."""
        with suppress(ConnectionError):
            self.wire.send(data)
        return self

    def block(self, path="/", method="GET", fields=(), authority=SITE, scheme="http"):
        pseudo = {":method": method, ":scheme": scheme, ":authority": authority, ":path": path}
        pairs = [pair for pair in pseudo.items() if pair[1] is not None]
        return self._encoder.encode([*pairs, *fields], huffman=False)

    def head(self, *arguments, ends=True, **options):
        """Returns the frames that open the next stream, whose id is then `last_id`."""
        self.last_id += 2
        return head_frames(self.last_id, self.block(*arguments, **options), ends)

    def open(self, *arguments, **options):
        self.send(self.head(*arguments, **options))
        return self.last_id

    def trailers(self, stream, fields):
        return head_frames(stream, self._encoder.encode(fields))

    def upload(self, stream, data, ends=True):
        """Heeds the stream's window, and gives up if the stream is reset."""
        answer, data = self.answers[stream], memoryview(data)
        while data and answer.reset is None:
            self.until(lambda: answer.window or answer.reset is not None)
            size = min(len(data), answer.window, FRAME_BYTES)
            answer.window -= size
            self.send(frame(DATA, END_STREAM * (ends and size == len(data)), stream, data[:size]))
            data = data[size:]

    def ask(self, *arguments, **options):
        return self.answer(self.open(*arguments, **options))

    def answer(self, stream):
        self.until(lambda: self.answers[stream].is_over)
        return self.answers[stream]

    def sync(self):
        """Returns once the mbox has read all that was sent so far."""
        before = self._pongs
        self.send(frame(PING, payload=bytes(8))).until(lambda: self._pongs > before)

    def until(self, condition):
        while not condition():
            assert not self.is_closed, f"the connection has ended, after GOAWAYs {self.goaways}"
            self._read_frame()

    def until_closed(self):
        """Returns the last GOAWAY's error code, if there was one."""
        self.until(lambda: self.is_closed)
        return self.goaways[-1][1] if self.goaways else None

    def _read_frame(self):
        try:
            head = self.wire.file.read(9)
            payload = self.wire.file.read(int.from_bytes(head[:3]))
        except ConnectionError:
            head = b""
        if len(head) < 9:
            self.is_closed = True
            return
        kind, flags, stream = struct.unpack("!BBI", head[3:])
        if stream:
            self._on_stream_frame(kind, flags, self.answers[stream], payload)
        elif kind == GOAWAY:
            self.goaways.append(struct.unpack("!II", payload[:8]))
        elif kind == PING and flags & ACK:
            self._pongs += 1
        elif kind == PING and self.answers_pings:
            self.send(frame(PING, ACK, 0, payload))
        elif kind == SETTINGS and not flags & ACK:
            self.settings |= dict(struct.iter_unpack("!HI", payload))
            self.send(frame(SETTINGS, ACK))

    def _on_stream_frame(self, kind, flags, answer, payload):
        answer.has_ended |= kind in (DATA, HEADERS) and bool(flags & END_STREAM)
        if kind == DATA:
            answer.body += payload
        elif kind in (HEADERS, CONTINUATION):
            self._block += payload
            if flags & END_HEADERS:
                answer.pairs.append(pairs := self._decoder.decode(self._block, raw=True))
                answer.heads.append({n.decode(): v.decode("latin-1") for n, v in pairs})
                self._block = b""
        elif kind == RST_STREAM and answer.reset is None:
            answer.reset = int.from_bytes(payload)
        elif kind == WINDOW_UPDATE:
            answer.window += int.from_bytes(payload)


class H2Wire(H2Client):
    """A new connection to an mbox."""

    def __init__(self, mbox, source=HOME, *, window=1 << 30, tls=False, first=b""):
        super().__init__(mbox.dial(source, ["h2", "http/1.1"] if tls else None, first), window)
