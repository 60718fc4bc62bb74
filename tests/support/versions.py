"""One request and its response, in whichever version of HTTP the running test speaks."""

import re
from contextlib import contextmanager

from tests.support.h2_wire import H2Client
from tests.support.wire import Message, request


class Http1:
    alpn = "http/1.1"

    def prepare(self, *arguments, **options):
        """Returns a function that sends this request on a wire and reads its response.

        Copying a large body can take longer than the mbox keeps a silent connection.
        """
        message = request(*arguments, **options)
        is_head = message.startswith(b"HEAD ")
        return lambda wire: wire.send(message).head() if is_head else wire.send(message).read()

    def carries(self, message):
        """What is left of an HTTP/1.1 message that has crossed this version."""
        return message

    def allow_raw_http1(self):
        pass


class Http2:
    alpn = "h2"

    def __init__(self):
        self.has_been_spoken = False

    def prepare(self, host, target="/", method="GET", fields=(), body=None):
        lines = [*fields, *([] if body is None else [f"Content-Length: {len(body)}"])]
        pairs = [line.encode("latin-1").split(b": ", 1) for line in lines]
        # Space around a value is HTTP/1.1's syntax, and no part of the value.
        pairs = [(name.lower(), value.strip(b" \t")) for name, value in pairs]

        def exchange(wire):
            self.has_been_spoken = True
            client = H2Client(wire)
            path, scheme = target.encode("latin-1"), "https" if wire.is_secure else "http"
            stream = client.open(path, method, pairs, host, scheme, ends=not body)
            client.upload(stream, body or b"")
            return _as_message(client.answer(stream))

        return exchange

    def carries(self, message):
        """It has no reason phrase, and its names are in lower case. The mbox writes Host anew."""
        head, end, body = message.partition(b"\r\n\r\n")
        head = re.sub(rb"^HTTP/1\.1 (\d+)[^\r]*", rb"HTTP/2 \1", head)
        return re.sub(rb"\n(?!Host:)[^:]+", lambda name: name[0].lower(), head) + end + body

    def allow_raw_http1(self):
        raise AssertionError("a test that speaks HTTP/1.1 on a wire of its own needs `once`")


def _as_message(answer):
    if not answer.has_ended:
        raise ConnectionResetError(f"the stream was reset with code {answer.reset}")
    (_, status), *fields = answer.pairs[len(answer.statuses) - 1]
    lines = [b"HTTP/2 " + status, *map(b": ".join, fields), b"", b""]
    return Message(b"\r\n".join(lines), answer.body)


class Spoken:
    """The `http_version` fixture sets it, so that no helper needs an argument for it."""

    version = Http1()


@contextmanager
def speaking(version):
    before, Spoken.version = Spoken.version, version
    try:
        yield version
    finally:
        Spoken.version = before
