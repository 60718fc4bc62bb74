"""The binding, with a client's session and a server's joined back to back."""

import pytest

from mpproxy.http.h2 import events

H2Session = pytest.importorskip("mpproxy.http.h2.nghttp2", exc_type=ImportError).H2Session


class Pair:
    def __init__(self):
        self.client, self.server = H2Session(False, 4096), H2Session(True, 4096, 100)
        self.run()

    def run(self):
        """Passes frames until both are silent. Returns the client's events and the server's."""
        seen = {self.client: [], self.server: []}
        is_busy = True
        while is_busy:
            is_busy = False
            for source, sink in (self.client, self.server), (self.server, self.client):
                if (data := source.output()) or sink.has_more_input:
                    is_busy = True
                    seen[sink] += sink.feed(data)
                seen[source] += source.take_events()
        return seen[self.client], seen[self.server]

    def ask(self, lines=b"", body=b"", ends=True):
        return self.client.send_request(b"POST", b"https", b"a.test", b"/p", lines, body, ends)


def kinds(seen):
    return [kind for kind, _, _ in seen]


def body_in(seen):
    return b"".join(value for kind, _, value in seen if kind == events.DATA)


def test_a_head_loses_what_belongs_to_http1_and_its_cookies_are_joined():
    pair = Pair()
    pair.ask(
        b"Host: b.test\r\nCookie: a=1\r\nConnection: close\r\nX-Up:  1 \r\nTE: gzip\r\n"
        b"Transfer-Encoding: chunked\r\nCookie: b=2\r\nEmpty:\r\n"
    )
    ((_, _, head),) = pair.run()[1]
    assert (head.method, head.authority, head.path, head.host) == (b"POST", b"a.test", b"/p", b"")
    assert head.fields == [(b"x-up", b"1"), (b"empty", b""), (b"cookie", b"a=1; b=2")]
    assert head.ends_stream


def test_a_response_has_interim_heads_a_body_and_trailers():
    pair = Pair()
    stream = pair.ask()
    pair.run()
    pair.server.send_response(stream, 103, b"Link: </a>\r\nContent-Length: 0\r\n", b"", False)
    pair.server.send_response(stream, 200, b"", b"one", False)
    early, _ = pair.run()
    pair.server.send_data(stream, b"two", True, b"Grpc-Status: 0\r\n")
    late, at_server = pair.run()
    heads = [value for kind, _, value in early + late if kind == events.HEAD]
    assert [head.status for head in heads] == [103, 200, 0]
    assert heads[2].fields == [(b"grpc-status", b"0")]
    assert body_in(early + late) == b"onetwo"
    assert kinds(late)[-1:] == kinds(at_server) == [events.CLOSED]


def test_a_stream_waits_for_its_own_window_only():
    pair = Pair()
    stalled = pair.ask(body=bytes(100_000))
    assert len(body_in(pair.run()[1])) == 65535
    assert pair.client.notify_when_sent(stalled) == 100_000 - 65535
    pair.ask(body=b"other")
    assert body_in(pair.run()[1]) == b"other"
    pair.server.consume(stalled, 65535)
    at_client, at_server = pair.run()
    assert len(body_in(at_server)) == 100_000 - 65535
    assert kinds(at_client) == [events.SENT]


def test_each_side_learns_who_reset_a_stream():
    pair = Pair()
    stream = pair.ask(ends=False)
    pair.run()
    pair.client.reset(stream, events.CANCEL)
    assert pair.run() == (
        [(events.CLOSED, stream, events.CANCEL)],
        [(events.RESET, stream, events.CANCEL)],
    )
    pair.ask(b"Content-Length: 1\r\n", b"too long")
    assert kinds(pair.run()[1]) == [events.HEAD, events.MALFORMED]


@pytest.mark.parametrize("lines", [b"A: %b\r\n" % (b"a" * 5000), b"A: 1\r\n" * 257])
def test_a_head_over_a_limit_is_marked_and_the_session_goes_on(lines):
    pair = Pair()
    pair.ask(lines)
    pair.ask()
    assert [head.is_too_large for _, _, head in pair.run()[1]] == [True, False]


def test_a_head_far_over_the_limit_ends_the_session():
    pair = Pair()
    pair.ask(b"A: %b\r\n" % (b"a" * 2000) * 200)
    assert events.HEAD not in kinds(pair.run()[1])
    assert pair.server.failure == "header_flood"


def test_a_stream_on_its_way_survives_the_first_goaway():
    pair = Pair()
    stream = pair.ask()
    on_its_way = pair.client.output()
    pair.server.announce_goaway()
    pair.client.feed(pair.server.output())
    assert kinds(pair.server.feed(on_its_way)) == [events.HEAD]
    pair.server.goaway()
    assert pair.run()[0] == [(events.GOAWAY, 0, stream)]
    assert not pair.server.is_over
    pair.server.send_response(stream, 204, b"", b"", True)
    pair.run()
    assert pair.server.is_over
    assert pair.client.is_over


def test_input_may_be_cut_anywhere():
    client, server = H2Session(False, 4096), H2Session(True, 4096, 100)
    client.send_request(b"PUT", b"http", b"a", b"/", b"A: 1\r\n", b"body", True)
    seen = [event for byte in client.output() for event in server.feed(bytes([byte]))]
    assert (kinds(seen)[0], body_in(seen), kinds(seen)[-1]) == (events.HEAD, b"body", events.END)
