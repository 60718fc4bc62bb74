"""Relaying to an origin that speaks HTTP/2, for clients of both versions."""

import os
import ssl
import struct
import threading

import pytest

from mpproxy.config.schema.tls import OriginTls
from mpproxy.config.values import Endpoint
from mpproxy.config.values import Origin as Url
from mpproxy.lab.testbed.addresses import SITE
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.net.connection_set import ConnectionSet
from mpproxy.net.named_hosts import NamedHost
from mpproxy.pki.dev_ca import write_certificate
from mpproxy.proxy.upstream.h2.pool import StreamPool, download_windows
from mpproxy.proxy.upstream.pool import KeepalivePool
from mpproxy.system import extensions
from tests.support.files import problems, read_config
from tests.support.h2_origin import H2Origin
from tests.support.h2_wire import (
    CANCEL,
    GOAWAY,
    INTERNAL_ERROR,
    NO_ERROR,
    NO_TOKENS,
    REFUSED_STREAM,
    H2Wire,
    cancel,
    frame,
    needs_http2,
)
from tests.support.mbox import AWAY, Mbox
from tests.support.wire import Origin, request

pytestmark = needs_http2
LARGE = os.urandom(3 << 20)
CONFIG = 'version: 2\nlisten: ["127.0.0.1:8080"]\nsecret_file: mbox.key\nsites:\n  - host: a.test\n'


@pytest.fixture(scope="module")
def module_h2_origin():
    with H2Origin() as origin:
        yield origin


@pytest.fixture
def h2_origin(module_h2_origin):
    module_h2_origin.reset()
    return module_h2_origin


@pytest.fixture(scope="module")
def module_mbox(module_h2_origin, module_origin, tmp_path_factory):
    ca_file, *files = write_certificate(tmp_path_factory.mktemp("tls"), [SITE])
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*files)
    http2 = {"origin_protocol": "http2"}
    with Origin(context) as secure:
        tls = {"ca_file": str(ca_file), "name": SITE}
        routes = [
            {"path": "/old/", "origin": module_origin.url} | http2,
            {"path": "/secure/", "origin": secure.url, "origin_tls": tls} | http2,
            {"path": "/calls/"},
            {"path": "/untrusted/", "origin": secure.url} | http2,
            {"path": "/hasty/", "timeouts": {"response": "200ms"}},
        ]
        site = NO_TOKENS | http2 | {"routes": routes, "concurrency": {"min": 1000}}
        with Mbox(module_h2_origin, site) as mbox:
            mbox.ask(SITE)  # Now it knows that the origin is no gRPC server.
            yield mbox


def hold(origin):
    may_answer = threading.Event()
    origin.answer = lambda asked: may_answer.wait(20) and asked.answer()
    return may_answer


def causes(mbox):
    return " ".join(line["cause"] for line in mbox.events("a request has failed"))


def test_a_head_is_rewritten_as_for_http1(mbox, h2_origin):
    fields = ["TE: gzip, trailers", "Connection: TE, X-Hop", "X-Hop: 1", "X-Forwarded-For: 1.2.3.4"]
    answer = mbox.ask(SITE, "/a?b", fields=[*fields, "Cookie: a=1; b=2"])
    assert (answer.status, answer.body) == (200, b"ok")
    assert h2_origin.seen[0].head == {
        ":method": "GET",
        ":scheme": "http",
        ":authority": SITE,
        ":path": "/a?b",
        "x-forwarded-for": "127.0.0.2",
        "x-forwarded-proto": "http",
        "cookie": "a=1; b=2",
        "te": "trailers",
    }


@pytest.mark.parametrize("fields", [[], [("content-length", "2"), ("trailer", "x-sum")]])
def test_trailers_pass_both_ways(mbox, h2_origin, fields):
    h2_origin.answer = lambda asked: asked.answer(fields=fields, trailers=[("x-sum", "2")])
    head = request(SITE, "/", "POST", ["Transfer-Encoding: chunked"])
    with mbox.connect() as wire:
        answer = wire.send(head + b"2\r\nhi\r\n0\r\nX-Sum: 1\r\n\r\n").read()
    assert (answer.body, answer.trailers) == (b"ok", b"x-sum: 2\r\n")
    with H2Wire(mbox) as wire:
        wire.upload(stream := wire.open("/", "POST", ends=False), b"hi", ends=False)
        assert wire.send(wire.trailers(stream, [("x-sum", "1")])).answer(stream).heads[1] == {
            "x-sum": "2"
        }
    assert [(each.body, each.trailers) for each in h2_origin.seen] == [(b"hi", {"x-sum": "1"})] * 2


@pytest.mark.parametrize(
    ("method", "status", "fields"),
    [
        ("HEAD", 200, [("content-length", "5")]),
        ("HEAD", 200, []),
        ("GET", 204, []),
        ("GET", 304, [("content-length", "5")]),
        ("GET", 200, []),
    ],
)
def test_a_response_with_no_body_follows_its_hints(mbox, h2_origin, method, status, fields):
    h2_origin.on_head = lambda asked: asked.send_head(103, [("link", "</a>")])
    h2_origin.answer = lambda asked: asked.send_head(status, fields, ends=True)
    with mbox.connect() as wire:
        for _ in range(2):
            assert wire.send(request(SITE, "/", method)).head()["link"] == "</a>"
            answer = wire.head()
            length = "0" if (method, status) == ("GET", 200) else dict(fields).get("content-length")
            assert (answer.status, answer["Content-Length"]) == (status, length)
    with H2Wire(mbox) as wire:
        answer = wire.ask("/", method)
    assert (answer.statuses, answer.has_ended) == ([103, status], True)


def test_the_origin_asks_for_the_body(mbox, h2_origin):
    h2_origin.on_head = lambda asked: asked.send_head(100)
    h2_origin.answer = lambda asked: asked.answer(bytes(asked.body))
    fields = ["Expect: 100-continue", f"Content-Length: {len(LARGE)}"]
    with mbox.connect() as wire:
        assert wire.send(request(SITE, "/", "PUT", fields)).head().status == 100
        assert wire.send(LARGE).read().body == LARGE


def test_an_early_answer_is_relayed(mbox, h2_origin):
    def refuse(asked):
        asked.send_head(413, ends=True)
        asked.peer.do("reset_stream", asked.id, NO_ERROR)

    h2_origin.on_head = refuse
    with H2Wire(mbox) as wire:
        wire.upload(stream := wire.open("/", "POST", ends=False), bytes(65535), ends=False)
        assert wire.answer(stream).status == 413


def test_a_response_that_breaks_off_does_not_look_whole(mbox, h2_origin):
    h2_origin.answer = lambda asked: (asked.send_head(), asked.peer.do("reset_stream", asked.id))
    with H2Wire(mbox) as wire:
        assert wire.ask().reset == INTERNAL_ERROR


@pytest.mark.parametrize(("most_streams", "connections"), [(1000, 1), (10, 3)])
def test_requests_share_as_few_connections_as_they_can(mbox, h2_origin, most_streams, connections):
    h2_origin.most_streams = most_streams
    may_answer = hold(h2_origin)
    with H2Wire(mbox) as wire:
        wire.send(b"".join(wire.head() for _ in range(30)))
        wait_until(lambda: len(h2_origin.seen) == 30, "the requests")
        may_answer.set()
        assert {wire.answer(stream).status for stream in range(1, 60, 2)} == {200}
    assert len(h2_origin.peers) == connections


def refuse(asked):
    asked.peer.do("reset_stream", asked.id, REFUSED_STREAM)


def go_away_before(asked):
    asked.peer.sock.sendall(frame(GOAWAY, payload=struct.pack("!II", 0, NO_ERROR)))


def go_away_after(asked):
    asked.peer.do("close_connection")
    asked.peer.sock.shutdown(1)


def fail(asked):
    asked.peer.do("reset_stream", asked.id, INTERNAL_ERROR)


@pytest.mark.parametrize(
    ("first", "method", "status"),
    [
        (refuse, "POST", 200),
        (go_away_before, "POST", 200),
        (go_away_after, "POST", 502),
        (fail, "POST", 502),
        (fail, "PUT", 200),
    ],
)
def test_a_request_is_sent_again_only_if_that_is_safe(mbox, h2_origin, first, method, status):
    h2_origin.answer = lambda asked: asked.answer() if h2_origin.seen[1:] else first(asked)
    assert mbox.ask(SITE, "/", method, body=b"once").status == status
    assert [asked.body for asked in h2_origin.seen] == [b"once"] * (2 if status == 200 else 1)


def test_an_upload_that_has_filled_the_window_survives_a_refusal(mbox, h2_origin):
    """The origin reads this much only to be sure that the mbox has sent it."""
    h2_origin.answer = lambda asked: asked.answer() if h2_origin.seen[1:] else refuse(asked)
    with H2Wire(mbox) as wire:
        wire.upload(stream := wire.open("/", "POST", ends=False), LARGE[:200_000])
        assert wire.answer(stream).status == 200
    assert h2_origin.seen[1].body == LARGE[:200_000]


def test_a_connection_that_is_retired_at_once_is_replaced(mbox, h2_origin):
    h2_origin.farewells = 2
    assert mbox.ask(SITE).status == 200
    assert len(h2_origin.peers) == 3


@pytest.mark.parametrize("has_begun", [True, False])
def test_a_reset_of_a_call_becomes_its_status(mbox, h2_origin, has_begun):
    grpc = [("content-type", "application/grpc")]

    def answer(asked):
        if has_begun or asked.head[":path"] != "/calls/":
            asked.send_head(200, grpc)
        asked.peer.do("reset_stream", asked.id, CANCEL)

    h2_origin.answer = answer
    with H2Wire(mbox) as wire:
        wire.upload(stream := wire.open("/calls/", "POST", grpc, ends=False), bytes(5))
        assert wire.answer(stream).heads[-1]["grpc-status"] == "1"


def test_refusals_are_not_retried_for_ever(mbox, h2_origin):
    h2_origin.answer = refuse
    assert mbox.ask(SITE).status == 502
    assert len(h2_origin.seen) == 6


def test_a_connection_that_is_silent_is_replaced(mbox, h2_origin):
    h2_origin.answer = lambda asked: h2_origin.peers[1:] and asked.answer()
    assert [mbox.ask(SITE, "/hasty/").status for _ in range(2)] == [504, 200]


def test_a_stalled_download_holds_back_only_its_own_stream(mbox, h2_origin):
    h2_origin.answer = lambda asked: asked.answer(LARGE)
    with H2Wire(mbox, window=0) as wire:
        stream = wire.open()
        wire.until(lambda: wire.answers[stream].heads)
        assert mbox.ask(SITE, source=AWAY).body == LARGE
        assert h2_origin.seen[0].sent_bytes < 200_000
    assert len(h2_origin.peers) == 1


@pytest.mark.parametrize("sent_bytes", [65536, 100_000])
def test_an_upload_that_the_origin_does_not_read_holds_up_no_other(mbox, h2_origin, sent_bytes):
    h2_origin.reads = False
    with mbox.connect() as wire:
        wire.send(request(SITE, "/", "POST", ["Content-Length: 200000"]) + bytes(sent_bytes))
        wait_until(lambda: h2_origin.seen and len(h2_origin.seen[0].body) == 65535, "the upload")
        assert mbox.ask(SITE, "/", "POST", body=b"small", source=AWAY).status == 200


def test_resets_are_spread_over_connections(mbox, h2_origin):
    h2_origin.answer = lambda asked: asked.send_head(200, [("content-type", "text/event-stream")])
    with H2Wire(mbox, "127.0.3.1") as wire:
        for _ in range(80):
            stream = wire.open()
            wire.until(lambda: wire.answers[wire.last_id].heads)
            wire.send(cancel(stream))
    wait_until(lambda: all(asked.reset == CANCEL for asked in h2_origin.seen), "the resets")
    assert len(h2_origin.peers) == 2
    assert len(h2_origin.peers[0].asked) < 70


def test_a_request_s_trailers_never_risk_a_connection_that_usual_requests_share(mbox, h2_origin):
    h2_origin.answer = lambda asked: asked.head[":path"] == "/held" or asked.answer()
    trailers = [("x-sum", "1")]
    with H2Wire(mbox) as wire:
        wire.open("/held")
        wait_until(lambda: h2_origin.seen, "the first request")
        for fields in ([], [("trailer", "x-sum")]):
            before = len(h2_origin.seen)
            stream = wire.open("/", "POST", fields, ends=False)
            wait_until(lambda before=before: len(h2_origin.seen) > before, "the head")
            assert wire.send(wire.trailers(stream, trailers)).answer(stream).status == 200
        held, unannounced, announced = h2_origin.seen
        assert (unannounced.peer, unannounced.trailers) == (held.peer, {})
        assert announced.peer is not held.peer
        assert announced.trailers == dict(trailers)
        held.answer()


def test_a_large_head_does_not_risk_the_usual_connection(mbox, h2_origin):
    for size in (10, 9000, 10, 9000):
        assert mbox.ask(SITE, fields=["X-Large: " + "a" * size]).status == 200
    assert [len(peer.asked) for peer in h2_origin.peers] == [2, 2]


def test_nor_does_a_path_that_is_not_ascii(mbox, h2_origin):
    for path in (b"/", b"/\xc3\xa9", b"/"):
        with mbox.connect() as wire:
            wire.send(b"GET %b HTTP/1.1\r\nHost: %b\r\n\r\n" % (path, SITE.encode())).read()
    assert [len(peer.asked) for peer in h2_origin.peers] == [2, 1]


def test_a_request_is_seen_through_after_its_client_has_left(mbox, h2_origin):
    """Its claim to be gRPC is not believed of an origin that serves pages."""
    assert mbox.ask(SITE).status == 200
    h2_origin.answer = lambda asked: asked.head[":path"] == "/left" or asked.answer()
    with H2Wire(mbox) as wire:
        stream = wire.open("/left", "POST", [("content-type", "application/grpc")])
        wait_until(lambda: h2_origin.seen[1:], "the request")
        wire.send(cancel(stream)).sync()
        assert wire.ask().status == 200
    left = h2_origin.seen[1]
    assert left.reset is None
    left.send_head()
    wait_until(lambda: left.reset == CANCEL, "the reset")


def test_http1_is_used_where_it_must_be(mbox, origin):
    assert mbox.ask(SITE, "/secure/", "POST", body=b"hi").body == b"ok"
    assert mbox.ask(SITE, "/old/", fields=["Authorization: NTLM abc"]).body == b"ok"
    origin.answer = b"HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n"
    with mbox.connect() as wire:
        wire.send(request(SITE, "/old/", fields=["Connection: upgrade", "Upgrade: websocket"]))
        assert wire.head().status == 101


def test_an_origin_that_fails_in_both_versions_is_down(mbox):
    fields = ["Authorization: NTLM abc"]
    assert mbox.ask(SITE, "/untrusted/", "POST", fields, body=b"hi").status == 502


@pytest.mark.network
async def test_new_streams_follow_a_name_that_moves(h2_origin):
    connections = ConnectionSet()
    port = int(h2_origin.url.rpartition(":")[2])
    named = NamedHost("127.0.0.1", port)
    dialer = KeepalivePool(Url("http", Endpoint(SITE, port)), OriginTls(), connections, named)
    pool = StreamPool(dialer, connections, download_windows(), 20, named)
    assert await pool.connect(20)
    assert pool.take()
    named.addresses = {"127.0.0.9": named.addresses["127.0.0.1"]}
    assert not pool.take()
    connections.close()


def test_the_log_names_the_setting_if_the_origin_speaks_only_http1(mbox):
    assert mbox.ask(SITE, "/old/").status == 502
    wait_until(lambda: "set origin_protocol: http1" in causes(mbox), "the cause")


def test_a_route_inherits_the_setting_with_the_origins(tmp_path):
    site = "    origin: http://10.0.0.1\n    origin_protocol: HTTP2\n"
    routes = "    routes: [{path: /a}, {path: /b, origin: 'http://10.0.0.2'}]\n"
    destinations = read_config(tmp_path, CONFIG + site + routes).sites[0].destinations
    assert [each.is_http2 for each in destinations] == [True, True, False]


def test_the_setting_is_refused_where_it_cannot_work(tmp_path, monkeypatch):
    site = CONFIG + "    origin: http://10.0.0.1\n    origin_protocol: http2\n"
    (problem,) = problems(tmp_path, site + "    tunnel: {key_file: mbox.key}\n")
    assert "origin_protocol: a tunnel charges" in problem
    monkeypatch.setattr(extensions, "ARE_OFF", True)
    (problem,) = problems(tmp_path, site)
    assert "origin_protocol: this installation has no HTTP/2" in problem
