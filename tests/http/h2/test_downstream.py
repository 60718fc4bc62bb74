"""Requests and responses over HTTP/2, between raw frames and an HTTP/1.1 origin."""

import os
import shutil
import subprocess
import threading

import h2.connection
import h2.events
import pytest

from mpproxy.lab.testbed.addresses import SITE
from tests.support.h2_wire import (
    DATA,
    END_STREAM,
    FIRST_WINDOW,
    INTERNAL_ERROR,
    NO_ERROR,
    PROTOCOL_ERROR,
    WINDOW_UPDATE,
    H2Wire,
    frame,
    needs_http2,
    wait_for_outcome,
)
from tests.support.skips import skip_unless_root
from tests.support.wire import OK, STREAM, response

pytestmark = needs_http2
BALANCER, PROXY = "127.0.0.8", "127.0.0.9"
SITE_SETTINGS = {
    "aliases": ["alias.test"],
    "redirect": {"carrier": "cookie", "exempt": [{"path": "/"}]},
    "block": [{"header": {"Host": "alias.test"}, "path": "/secret"}],
}
SETTINGS = {
    "https": True,
    "proxy_protocol": [BALANCER],
    "trusted_proxies": [PROXY],
    "log": {"every_request": True},
}


@pytest.fixture
def wire(mbox):
    with H2Wire(mbox) as wire:
        yield wire


def test_a_request_reaches_the_origin_as_http1(mbox, origin):
    origin.answer = response(201, ["X-Mixed-Case: 1", "Keep-Alive: timeout=5"], b"made")
    with H2Wire(mbox, tls=True) as wire:
        answer = wire.ask("/a?b", fields=[("cookie", "a=1"), ("x-y", "z"), ("cookie", "b=2")])
    assert (answer.status, answer.heads[0]["x-mixed-case"], answer.body) == (201, "1", b"made")
    assert "keep-alive" not in answer.heads[0]
    (seen,) = origin.seen
    assert seen.line == b"GET /a?b HTTP/1.1"
    assert (seen["Host"], seen["Cookie"], seen["X-Y"]) == (SITE, "a=1; b=2", "z")
    assert (seen["X-Forwarded-Proto"], seen["Transfer-Encoding"]) == ("https", None)
    assert wire.settings == {3: 128, 9: 1}  # Extended CONNECT would be 8.


def test_each_stream_is_judged_by_its_own_authority(wire):
    assert wire.ask("/secret").status == 200
    assert wire.ask("/secret", authority="alias.test").status == 403
    assert wire.ask("/secret", authority=None, fields=[("host", "alias.test")]).status == 403
    assert wire.ask(authority="other.test").status == 421
    assert wire.ask(fields=[("host", "alias.test")]).status == 400
    assert wire.ask(fields=[("host", SITE.upper())]).status == 200


def test_proxies_name_the_client(mbox, origin):
    header = b"PROXY TCP4 198.51.100.7 127.0.0.1 1 80\r\n"
    for tls in (False, True):
        with H2Wire(mbox, BALANCER, first=header, tls=tls) as wire:
            wire.ask()
    assert [seen["X-Forwarded-For"] for seen in origin.seen] == ["198.51.100.7"] * 2
    with H2Wire(mbox, PROXY) as wire:
        for client in ("198.51.100.8", "198.51.100.9"):
            wire.ask(fields=[("x-forwarded-for", client)])
            wait_for_outcome(mbox, client, "relayed")


def misleading_heads():
    for bad in ("\r\nevil: 1", "\nevil: 1", "\revil", "\0evil", " evil", "\tevil", ":evil: 1"):
        yield {"fields": [(f"a{bad}", "1")]}
        yield {"method": f"GET{bad}"}
        yield {"authority": f"{SITE}{bad}"}
        yield {"scheme": f"http{bad}"}
        yield {"path": f"/{bad}"}
        if bad[0] in "\r\n\0":
            yield {"fields": [("a", f"1{bad}")]}
            yield {"fields": [("cookie", f"a=1{bad}")]}
    yield from ({"path": path} for path in ("", "evil", "http://evil/", "*", None))
    yield {"path": "http://evil/", "scheme": "other"}
    yield from ({"authority": authority} for authority in (None, ""))
    for name, value in (
        ("transfer-encoding", "chunked"),
        ("Transfer-Encoding", "chunked"),
        ("connection", "x-forwarded-for"),
        ("upgrade", "websocket"),
        ("content-length", "5"),
        ("content-length", "-1"),
        ("content-length", "0, 0"),
        (":path", "/evil"),
        (":protocol", "websocket"),
        ("", "evil"),
    ):
        yield {"fields": [(name, value)]}
    yield {"fields": [("content-length", "0")] * 2}
    yield {"fields": [("host", SITE)] * 2}
    yield {"fields": [("user-agent", "a")] * 2}


def test_no_head_can_mislead_the_origin(wire, origin):
    for head in misleading_heads():
        answer = wire.ask(**head)
        assert answer.status in (400, 421) or answer.reset == PROTOCOL_ERROR, head
    assert wire.ask(None, "CONNECT", scheme=None).status == 501
    assert wire.ask("/last").status == 200
    assert [seen.target for seen in origin.seen] == ["/last"]


SECOND = b"GET /evil HTTP/1.1\r\nHost: a\r\n\r\n"


@pytest.mark.parametrize("length", [0, 3, 1000])
@pytest.mark.parametrize("is_at_once", [True, False])
def test_a_body_must_have_its_stated_length(wire, origin, length, is_at_once):
    origin.answer = lambda at_origin, seen: at_origin.body(seen)  # It never answers.
    head = wire.head("/", "POST", [("content-length", str(length))], ends=False)
    if not is_at_once:
        wire.send(head).sync()
    wire.send(head * is_at_once + frame(DATA, END_STREAM, 1, SECOND))
    assert wire.answer(1).reset == PROTOCOL_ERROR
    assert "/evil" not in [seen.target for seen in origin.seen]


def test_a_body_on_a_get_is_framed_and_its_connection_is_not_reused(wire, origin):
    wire.upload(stream := wire.open(ends=False), SECOND)
    assert wire.answer(stream).status == wire.ask().status == 200
    assert (origin.seen[0].body, origin.connections) == (SECOND, 2)


def test_trailers_pass_both_ways_unless_they_could_override_a_field(wire, origin):
    origin.answer = STREAM + b"2\r\nok\r\n0\r\nX-Sum: 2\r\n\r\n"
    wire.upload(stream := wire.open("/", "POST", ends=False), b"body", ends=False)
    wire.send(wire.trailers(stream, [("x-sum", "1"), ("x-forwarded-for", "evil")]))
    answer = wire.answer(stream)
    assert (origin.seen[0].body, origin.seen[0].trailers) == (b"body", b"x-sum: 1\r\n")
    assert (answer.body, answer.heads[1]) == (b"ok", {"x-sum": "2"})
    stream = wire.open("/", "POST", ends=False)
    wire.send(wire.trailers(stream, [("x-sum", "1\r\n\r\nGET /evil")]))
    assert wire.answer(stream).reset == PROTOCOL_ERROR


def test_interim_responses_pass(wire, origin):
    origin.answer = b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + OK
    fields = [("expect", "100-continue"), ("content-length", "4")]
    stream = wire.open("/", "POST", fields, ends=False)
    wire.until(lambda: wire.answers[stream].heads)
    wire.upload(stream, b"body")
    assert wire.answer(stream).statuses == [100, 103, 200]


@pytest.mark.parametrize(("method", "status"), [("HEAD", 200), ("GET", 204), ("GET", 304)])
def test_a_response_with_no_body_ends_its_stream(wire, origin, method, status):
    origin.answer = b"HTTP/1.1 %d X\r\nContent-Length: 5\r\n\r\n" % status
    answer = wire.ask("/", method)
    assert (answer.status, answer.body, answer.has_ended) == (status, b"", True)
    assert answer.heads[0].get("content-length") == (None if status == 204 else "5")


def test_an_upload_may_go_on_after_an_early_response_until_it_falls_silent(wire, origin):
    origin.answer = lambda at_origin, _: at_origin.send(response(413)).is_closed()
    stream = wire.open("/", "POST", [("content-length", "1000000")], ends=False)
    wire.upload(stream, bytes(70_000), ends=False)
    assert wire.answer(stream).has_ended
    wire.upload(stream, bytes(500_000), ends=False)
    wire.until(lambda: wire.answers[stream].reset is not None)
    assert (wire.answers[stream].status, wire.answers[stream].reset) == (413, NO_ERROR)


def test_a_redirect_waits_for_the_end_of_the_upload(wire, origin):
    origin.answer = lambda at_origin, _: at_origin.send(response(307)).is_closed()
    answer = wire.answers[wire.open("/", "POST", [("content-length", "500000")], ends=False)]
    wire.upload(1, bytes(499_999), ends=False)
    wire.sync()
    assert not answer.heads
    wire.upload(1, b"!")
    assert (wire.answer(1).status, answer.reset) == (307, None)


def test_a_response_that_breaks_off_resets_only_its_stream(wire, origin):
    origin.answer = lambda at_origin, _: not at_origin.send(STREAM + b"4\r\nhalf\r\n")
    answer = wire.ask()
    assert (answer.has_ended, answer.reset) == (False, INTERNAL_ERROR)
    origin.answer = OK
    assert wire.ask().status == 200


@pytest.mark.parametrize("fields", [[("a", "a" * 40_000)] * 2, [("a", "1")] * 257])
def test_a_large_head_gets_431_and_the_connection_goes_on(wire, fields):
    assert [wire.ask(fields=fields).status, wire.ask().status] == [431, 200]


def test_a_closed_window_holds_the_origin_back_and_no_other_stream(mbox, origin):
    is_blocked = threading.Event()

    def answer(at_origin, seen):
        if seen.target != "/endless":
            return at_origin.send(OK)
        at_origin.send(b"HTTP/1.1 200 OK\r\n\r\n").sock.settimeout(0.2)
        with pytest.raises(TimeoutError):
            at_origin.send(bytes(64 << 20))
        is_blocked.set()
        at_origin.sock.settimeout(20)
        return at_origin.is_closed()

    origin.answer = answer
    with H2Wire(mbox, window=1000) as wire:
        stream = wire.open("/endless")
        assert is_blocked.wait(20)
        assert wire.ask().body == b"ok"
        assert len(wire.answers[stream].body) == 1000
        wire.send(frame(WINDOW_UPDATE, 0, stream, (200_000).to_bytes(4)))
        wire.until(lambda: len(wire.answers[stream].body) == 201_000)


def test_a_window_grows_for_an_upload_that_flows_while_another_is_stalled(wire, origin):
    may_end = threading.Event()

    def answer(at_origin, seen):
        if seen.target == "/stalled":
            may_end.wait(20)
            return False
        at_origin.body(seen)
        return at_origin.send(OK)

    origin.answer = answer
    stalled = wire.answers[wire.open("/stalled", "POST", ends=False)]
    for _ in range(1000):
        wire.upload(1, bytes(stalled.window), ends=False)
        wire.sync()
        wire.sync()
        if not stalled.window and origin.seen:
            break
    assert not stalled.window
    wire.upload(stream := wire.open("/", "POST", ends=False), bytes(1 << 20), ends=False)
    wire.until(lambda: wire.answers[stream].window > 4 * FIRST_WINDOW)
    wire.upload(stream, b"!")
    assert wire.answer(stream).status == 200
    assert len(origin.seen[1].body) == (1 << 20) + 1
    may_end.set()


def run(*command, data=b""):
    if not shutil.which(command[0]):
        skip_unless_root(f"{command[0]} is not on PATH")
    return subprocess.run(command, input=data, capture_output=True, check=True, timeout=30).stdout


def curl(mbox, *options, data=b""):
    target = "--connect-to", f"::127.0.0.1:{mbox.tls_port}", "--cacert", mbox.ca_file
    report = "--write-out", " %{http_version} %{http_code}"
    return run("curl", "-sS", "--noproxy", "*", *target, *report, *options, data=data)


def echo(at_origin, seen):
    return at_origin.send(response(body=at_origin.body(seen).body))


def test_curl_chooses_http2_and_sends_and_gets_large_bodies(mbox, origin):
    origin.answer, data = echo, os.urandom(3 << 20)
    assert curl(mbox, "--data-binary", "@-", f"https://{SITE}/", data=data) == data + b" 2 200"
    assert curl(mbox, "--http1.1", f"https://{SITE}/") == b" 1.1 200"


@pytest.mark.parametrize("size", [10, 100_000, 5 << 20])
def test_curl_reads_a_refusal_that_comes_before_its_upload_ends(mbox, size):
    options = "--data-binary", "@-", "-H", "Host: other.test", f"https://{SITE}/"
    assert curl(mbox, *options, data=bytes(size)).endswith(b" 2 421")


def test_a_strict_client_finds_no_fault_in_a_download(mbox, origin):
    origin.answer = STREAM + b"%x\r\n%b\r\n0\r\nX-Sum: 1\r\n\r\n" % (300_000, bytes(300_000))
    client = h2.connection.H2Connection()
    client.initiate_connection()
    head = {":method": "GET", ":scheme": "http", ":authority": SITE, ":path": "/"}
    client.send_headers(1, list(head.items()), end_stream=True)
    size, event = 0, None
    with mbox.connect() as wire:
        while not isinstance(event, h2.events.StreamEnded):
            data = wire.send(client.data_to_send()).sock.recv(1 << 16)
            assert data
            for event in client.receive_data(data):
                if isinstance(event, h2.events.DataReceived):
                    size += len(event.data)
                    client.acknowledge_received_data(len(event.data), 1)
    assert size == 300_000


def test_nghttp_gets_many_responses_through_small_windows(mbox, origin):
    origin.answer = response(body=b"a" * 30_000)
    options = "-m150", "-w12", "-W16", "-H", f":authority: {SITE}"
    assert run("nghttp", *options, f"http://127.0.0.1:{mbox.port}/") == b"a" * 30_000 * 150
