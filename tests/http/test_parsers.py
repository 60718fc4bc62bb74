from contextlib import suppress
from ipaddress import ip_address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpproxy.http.codec import BadChunk, Dechunker, parse_request, parse_response
from mpproxy.http.messages import HEAD_END, BadHead
from mpproxy.net import proxy_protocol
from tests.support.mbox import Mbox
from tests.support.wire import request, response

REQUEST = request("a.test", "/p?q", "POST", ["Connection: upgrade", "Upgrade: x"], b"")
RESPONSE = response(200, ["Connection: keep-alive", "Set-Cookie: a=1"])
CHUNKS = b"3;x=y\r\nabc\r\n0\r\nA: b\r\n\r\n"
V1 = b"PROXY TCP4 198.51.100.7 198.51.100.8 1234 80\r\n"
V2 = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c" + bytes([198, 51, 100, 7]) + bytes(8)
NOISE = st.binary(max_size=3) | st.sampled_from(
    [
        b"\r",
        b"\n",
        b"\r\n",
        b" ",
        b":",
        b"0" * 5000,
        b"\r\nTransfer-Encoding: chunked\r\n",
        b"http://",
    ]
)


def damaged(data):
    def damage(at, cut, noise):
        return data[:at] + noise + data[at + cut :]

    return st.builds(damage, st.integers(0, len(data)), st.integers(0, 3), NOISE)


def cut(data):
    """A head, as the stream cuts it."""
    data += b"\r\n\r\n"
    return data[: HEAD_END.search(data).end()]


@settings(max_examples=1500)
@given(damaged(REQUEST), st.integers(0, 10**9))
def test_a_damaged_request_is_refused_or_safe_and_does_not_touch_the_next(data, number):
    with suppress(BadHead):
        parsed = parse_request(cut(data))
        parts = [parsed.target, parsed.method.encode(), *map(b"".join, parsed.fields)]
        assert not set(b"".join(parts)) & set(b"\r\n\0")
        assert b" " not in parsed.target
    after = parse_request(request("b.test", f"/{number}"))
    assert (after.target, after.fields) == (b"/%d" % number, ((b"Host", b"b.test"),))


@settings(max_examples=1500)
@given(damaged(RESPONSE), st.integers(0, 10**9))
def test_a_damaged_response_is_refused_or_safe_and_does_not_touch_the_next(data, number):
    with suppress(BadHead):
        parsed = parse_response(cut(data), "GET")
        assert not set(b"".join([parsed.reason, *map(b"".join, parsed.fields)])) & set(b"\r\n\0")
        assert parsed.length >= -2
    after = parse_response(response(404, [f"A: {number}"]), "GET")
    assert (after.status, after.reason, len(after.fields)) == (404, b"Whatever", 2)


def dechunk(data, step):
    dechunker, buffer, output = Dechunker(), b"", b""
    try:
        for at in range(0, len(data), step):
            piece, used = dechunker.feed(buffer := buffer + data[at : at + step])
            buffer, output = buffer[used:], output + piece
    except BadChunk:
        return None
    return output, dechunker.done, buffer


@given(st.lists(st.binary(min_size=1, max_size=40), max_size=5), st.integers(1, 50))
def test_chunks_are_read_however_they_arrive(pieces, step):
    data = b"".join(b"%X\r\n%b\r\n" % (len(p), p) for p in pieces) + b"0\r\n\r\nnext"
    assert dechunk(data, step) == (b"".join(pieces), True, b"next")


@given(damaged(CHUNKS), st.integers(1, 9))
def test_damaged_chunks_mean_the_same_however_they_arrive(data, step):
    assert dechunk(data, step) == dechunk(data, len(data))


@given(st.sampled_from([V1, V2]), st.integers(0, 60))
def test_a_proxy_header_is_read_once_it_is_whole(header, count):
    expected = (ip_address("198.51.100.7"), len(header)) if count >= len(header) else None
    assert proxy_protocol.parse((header + b"GET / HTTP/1.1\r\n")[:count]) == expected


@settings(max_examples=500)
@given(damaged(V1) | damaged(V2))
def test_a_damaged_proxy_header_is_refused_or_within_its_bytes(data):
    with suppress(proxy_protocol.BadProxyHeader):
        header = proxy_protocol.parse(data)
        assert header is None or header.size_bytes <= len(data)


@pytest.mark.parametrize(
    "head",
    [
        b"get / HTTP/1.1\r\nHost: a",
        b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nContent-Length: 1",
        b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: " + b"9" * 20,
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2",
        b"HTTP/1.1 200 OK\rSet-Cookie: a=1",
    ],
)
def test_an_ambiguous_head_is_refused(head):
    with pytest.raises(BadHead):
        parse_response(cut(head), "GET") if head.startswith(b"HTTP") else parse_request(cut(head))


def test_an_mbox_serves_on_the_plain_codec(origin):
    with Mbox(origin, wrapper=("env", "MPPROXY_NO_EXTENSIONS=1")) as mbox:
        for body in (b"one", b"two", None):
            assert mbox.get("/", "POST", body=body).status == 200
        assert '"codec": "plain"' in mbox.server.log
