import gzip
import socket
import threading

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.mbox import HOME, SITE, memory_mb, statuses
from tests.support.wire import OK, STREAM, request, response

ADDED = f"X-Forwarded-For: {HOME}\r\nX-Forwarded-Proto: http\r\n\r\n".encode()
CHUNKED = "Transfer-Encoding: chunked"
UPGRADE = ["Connection: keep-alive, Upgrade", "Upgrade: own-protocol/1"]
SWITCHED = b"HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: own-protocol/1\r\n\r\n"


@pytest.mark.parametrize(
    "target",
    ["/", "/a%2Fb//c/../d;e", "/?b=%7e+&a=&a&sig=A%2b%3D", "/?", '/%zz|{"}', "/caf\xc3\xa9\xff"],
)
def test_nothing_is_changed_or_invented(mbox, origin, target, http_version):
    assert mbox.get(target).head + b"ok" == http_version.carries(OK)
    assert origin.seen[0].head == request(SITE, target)[:-2] + ADDED


@pytest.mark.parametrize("method", ["PATCH", "MKCALENDAR", "VERSION-CONTROL", "OWN"])
def test_fields_and_compressed_bodies_pass_byte_for_byte(mbox, origin, method, http_version):
    fields = ["x-ODD: caf\xe9 \xff", "Content-Encoding: gzip", "X-odd: again", "Empty: ", "A_b: 1"]
    body = gzip.compress(b"data" * 100)
    origin.answer = response(299, fields, body)
    answer = mbox.get(method=method, fields=fields, body=body)
    assert answer.head + answer.body == http_version.carries(origin.answer)
    sent, (seen,) = request(SITE, "/", method, fields, body), origin.seen
    assert (seen.head.replace(ADDED, b"\r\n") + seen.body) == http_version.carries(sent)


@pytest.mark.once
def test_hop_by_hop_fields_stop_here(mbox, origin):
    fields = ["Connection: X-Hop, Content-Length", "X-Hop: 1", "Keep-Alive: 5", "TE: trailers"]
    origin.answer = response(fields=fields, body=b"ok")
    assert mbox.get(method="POST", fields=fields, body=b"ab").fields == [(b"Content-Length", b"2")]
    assert origin.seen[0].head == request(SITE, "/", "POST", body=b"ab")[:-4] + ADDED


@pytest.mark.once
def test_an_upgrade_to_http_2_is_declined_since_it_would_hide_requests(mbox, origin):
    mbox.get(fields=["Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA"])
    assert origin.seen[0].head == request(SITE)[:-2] + ADDED


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        (["Content-Length: 4", CHUNKED], 400),
        (["Content-Length: 4", "Content-Length: 5"], 400),
        (["Content-Length: +4"], 400),
        (["Content-Length: " + "9" * 30], 400),
        (["Transfer-Encoding : chunked"], 400),
        (["Transfer-Encoding: xchunked"], 400),
        (["Transfer-Encoding: chunked, identity"], 400),
        (["Transfer-Encoding: gzip, chunked"], 501),
        (["A: b", f" {CHUNKED}"], 400),
        ([f"A: b\n{CHUNKED}"], 400),
        ([f"A: b\r{CHUNKED}"], 400),
        (["A: b\0"], 400),
        (["Host: other.test"], 400),
    ],
)
@pytest.mark.once
def test_ambiguous_framing_is_refused_and_ends_the_connection(mbox, origin, fields, status):
    with mbox.connect() as wire:
        wire.send(request(mbox.host(), "/", "POST", fields) + b"0\r\n\r\n" + request(mbox.host()))
        assert wire.read().status == status
        assert wire.is_closed()
    assert not origin.seen


@pytest.mark.parametrize("body", [b"1\nx\r\n0\r\n\r\n", b"1\r\nxy\r\n0\r\n\r\n", b"0x1\r\n"])
@pytest.mark.once
def test_bad_chunks_get_400(mbox, body):
    with mbox.connect() as wire:
        assert wire.send(request(mbox.host(), "/", "POST", [CHUNKED]) + body).read().status == 400


@pytest.mark.parametrize(
    "answer", [b"nonsense\r\n\r\n", response(fields=[CHUNKED]), SWITCHED, b"HTTP/1.1 200 OK\r\nA"]
)
def test_a_garbled_response_gets_502(mbox, origin, answer):
    origin.answer = lambda wire, _: wire.send(answer) and False
    assert mbox.get().status == 502


@pytest.mark.once
def test_chunks_and_trailers_pass_both_ways(mbox, origin):
    trailers = b"Digest: x\r\nHost: evil.test\r\nX-Mpproxy-Member: 1\r\nX.Real.IP: ::1\r\n"
    chunks = b"2;note\r\nab\r\n1\r\nc\r\n0\r\n%b\r\n" % trailers
    origin.answer = STREAM + chunks
    with mbox.connect() as wire:
        answer = wire.send(request(mbox.host(), "/", "POST", [CHUNKED]) + chunks).read()
    for message in (answer, origin.seen[0]):
        assert (message.body, message.trailers) == (b"abc", b"Digest: x\r\n")


@pytest.mark.once
def test_a_flood_of_tiny_trailers_is_refused(mbox):
    with mbox.connect() as wire:
        head = request(mbox.host(), "/", "POST", [CHUNKED])
        assert wire.send(head + b"0\r\n" + b"a:\r\n" * 200 + b"\r\n").read().status == 400


@pytest.mark.once
def test_pipelined_requests_share_one_connection_each_way(mbox, origin):
    origin.answer = lambda wire, seen: wire.send(response(body=seen.target.encode()))
    with mbox.connect() as wire:
        wire.send(b"\r\n".join(request(mbox.host(), f"/{n}") for n in range(20)))
        assert [wire.read().body for _ in range(20)] == [b"/%d" % n for n in range(20)]
    assert origin.connections == 1


@pytest.mark.parametrize(("method", "status"), [("HEAD", 200), ("GET", 304), ("GET", 204)])
@pytest.mark.once
def test_a_response_with_no_body_keeps_its_length_and_its_connection(mbox, origin, method, status):
    origin.answer = response(status, body=b"12345")[:-5]
    with mbox.connect() as wire:
        for _ in range(2):
            assert wire.send(request(mbox.host(), method=method)).head().head == origin.answer


@pytest.mark.once
def test_old_clients_and_old_origins_are_understood(mbox, origin):
    origin.answer = lambda wire, _: wire.send(b"HTTP/1.0 200 OK\nA: b\n\nuntil the end") and False
    assert mbox.get().body == b"until the end"
    origin.answer = STREAM + b"2\r\nab\r\n0\r\n\r\n"
    with mbox.connect() as wire:
        answer = wire.send(request(mbox.host()).replace(b"1.1", b"1.0")).read()
    assert (answer["Transfer-Encoding"], answer.body) == (None, b"ab")


@pytest.mark.once
def test_interim_responses_arrive_before_the_body_is_sent(mbox, origin):
    def answer(wire, seen):
        wire.send(b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n")
        return wire.send(response(body=wire.body(seen).body))

    origin.answer = answer
    body = bytes(200_000)
    with mbox.connect() as wire:
        wire.send(request(mbox.host(), "/", "PUT", ["Expect: 100-continue"], body)[: -len(body)])
        assert statuses([wire.head(), wire.head()]) == [103, 100]
        assert wire.send(body).read().body == body


@pytest.mark.once
def test_both_bodies_stream_at_once(mbox, origin):
    def echo(wire, _):
        wire.send(STREAM)
        for piece in iter(wire.chunk, b""):
            wire.send(b"%x\r\n%b\r\n" % (len(piece), piece))

    origin.answer = echo
    with mbox.connect() as wire:
        assert wire.send(request(mbox.host(), "/", "POST", [CHUNKED])).head().status == 200
        for piece in (b"one", b"two"):
            assert wire.send(b"3\r\n%b\r\n" % piece).chunk() == piece


@pytest.mark.parametrize("begun", [STREAM + b"1\r\na\r\n", response(body=b"long")[:-1]])
def test_a_response_that_is_cut_short_does_not_look_whole(mbox, origin, begun):
    origin.answer = lambda wire, _: wire.send(begun) and False
    with pytest.raises(ConnectionError):
        mbox.get()


@pytest.mark.parametrize("begun", [b"", STREAM])
@pytest.mark.once
def test_the_origin_is_told_when_the_client_leaves(mbox, origin, begun):
    told = threading.Event()
    origin.answer = lambda wire, _: wire.send(begun).is_closed() and told.set()
    with mbox.connect() as wire:
        wire.send(request(mbox.host()))
        wait_until(lambda: origin.seen, "the request")
    assert told.wait(15)


@pytest.mark.once
def test_a_client_that_has_finished_sending_still_gets_its_answer(mbox):
    with mbox.connect() as wire:
        wire.send(request(mbox.host())).sock.shutdown(socket.SHUT_WR)
        assert wire.read().body == b"ok"


def test_an_origin_that_refuses_an_upload_early_is_heard(mbox, origin):
    origin.answer = lambda wire, _: wire.send(response(413, ["Connection: close"])) and False
    assert {mbox.get(method="POST", body=bytes(8 << 20)).status for _ in range(20)} == {413}


@pytest.mark.parametrize(
    ("method", "body", "status", "arrivals"),
    [("GET", None, 200, 2), ("PUT", b"x" * 9000, 200, 2), ("POST", b"x", 502, 1)],
    ids=["GET", "PUT", "POST"],
)
def test_only_an_idempotent_request_is_sent_again(mbox, origin, method, body, status, arrivals):
    def answer(wire, seen):
        wire.body(seen)
        return len(origin.seen) != 2 and wire.send(OK)

    origin.answer = answer
    mbox.get()
    assert mbox.get("/again", method=method, body=body).status == status
    assert [(seen.target, seen.body) for seen in origin.seen[1:]] == [
        ("/again", body or b"")
    ] * arrivals


def test_what_an_origin_says_unasked_reaches_nobody(mbox, origin):
    origin.answer = OK + response(body=b"stray")
    assert [mbox.get().body for _ in range(3)] == [b"ok"] * 3


@pytest.mark.once
def test_after_an_upgrade_bytes_pass_until_both_sides_finish(mbox, origin):
    origin.answer = lambda wire, _: (
        wire.send(SWITCHED + b"hello").send(wire.file.read()[::-1]) and 0
    )
    with mbox.connect() as wire:
        assert wire.send(request(SITE, fields=UPGRADE) + b"early ").head().head == SWITCHED
        wire.send(b"late").sock.shutdown(socket.SHUT_WR)
        assert wire.file.read() == b"hello" + b"early late"[::-1]
    assert origin.seen[0]["Upgrade"] == "own-protocol/1"


@pytest.mark.parametrize("direction", ["up", "down"])
@pytest.mark.once
def test_a_sender_is_held_back_while_its_receiver_does_not_read(mbox, origin, direction):
    size, piece, stalled, received = 1 << 30, bytes(1 << 20), threading.Event(), []
    length = [f"Content-Length: {size}"]

    def pour(wire):
        left = size
        wire.sock.settimeout(0.5)
        while left:
            try:
                left -= wire.sock.send(memoryview(piece)[:left])
            except TimeoutError:
                stalled.set()
        wire.sock.settimeout(20)

    def drink(wire):
        assert stalled.wait(20)
        received.append(sum(len(wire.file.read(len(piece))) for _ in range(size // len(piece))))

    def answer(wire, _):
        if direction == "up":
            return drink(wire) or wire.send(OK)
        return pour(wire.send(f"HTTP/1.1 200 OK\r\n{length[0]}\r\n\r\n".encode()))

    origin.answer = answer
    (worker,) = mbox.workers()
    before = memory_mb(worker)
    with mbox.connect() as wire:
        if direction == "up":
            pour(wire.send(request(mbox.host(), "/", "POST", length)))
            wire.read()
        else:
            wire.send(request(mbox.host())).head()
            drink(wire)
    assert received == [size]
    assert memory_mb(worker, "VmHWM") - before < 20


@pytest.mark.parametrize(
    "options",
    [{"body": b"GET /hidden HTTP/1.1\r\n\r\n"}, {"fields": ["Authorization: NTLM abc"]}],
    ids=["an unexpected body", "a login of the connection"],
)
def test_a_connection_that_may_be_tainted_is_not_used_again(mbox, origin, options):
    mbox.get(**options)
    mbox.get()
    assert origin.connections == 2
    assert origin.seen[0]["Connection"] == ("close" if "body" in options else None)


@pytest.mark.once
def test_an_origin_cannot_switch_to_http_2_either(mbox, origin):
    origin.answer = SWITCHED.replace(b"own-protocol/1", b"h2c")
    assert mbox.get(fields=UPGRADE).status == 502
