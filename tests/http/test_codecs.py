"""Each codec by itself, and the two against each other."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpproxy.http.codec import BadChunk, safe_trailers
from mpproxy.http.messages import CHUNKED, UNTIL_CLOSE, BadHead
from tests.fuzz import twins

FIELDS = [
    tuple(line.split(b"|"))
    for line in b"""
Host|a.test
Connection|close
Connection|Keep-Alive
Connection|upgrade, A, x_b, Content-Length
Proxy-Connection|close
Upgrade|websocket
Content-Length|0
Content-Length|5
content-length|18446744073709551615
Content_Length|5
Transfer-Encoding|chunked
Transfer-Encoding|chunked\t
Transfer-Encoding|gzip, chunked
Content-Type|text/event-stream
User-Agent|b \xc3\xa9\xff
Cookie|a=1; mpproxy=2;\t__Host-mpproxy=3; b=mpproxy=4
Cookie|; mpproxy
Cookie|mpproxy=1;mpproxy=2;mpproxy=3;mpproxy=;mpproxy=5
Set-Cookie|
Origin|abc
a|b
X-B|1
X_Real.IP|1
Sec-WebSocket-Key1|1""".strip().split(b"\n")
]
STARTS = [
    *[b"GET /a?b HTTP/1.1", b"POST / HTTP/1.1", b"HEAD / HTTP/1.0", b"OPTIONS * HTTP/1.1"],
    *[b"PURGE /\xc3\xa9 HTTP/1.1", b"GET http://b.test HTTP/1.1", b"CONNECT a:1 HTTP/1.1"],
    *[b"HTTP/1.1 200 OK", b"HTTP/1.0 404 ", b"HTTP/1.1 304 Same", b"HTTP/1.1 101 Switching"],
]
NOISE = [
    b"\r",
    b"\n",
    b"\r\n",
    b"\r\n ",
    b" ",
    b"\t",
    b":",
    b";",
    b"\0",
    b"\x7f",
    b"\x80",
    b"0",
    b"",
]
# Hypothesis draws a seed and no more, since drawing each part would take most of the time.
RANDOMS = st.randoms(use_true_random=True)
needs_compiled = pytest.mark.skipif(not twins.compiled, reason="the compiled codec is missing")


@pytest.fixture(
    params=[pytest.param(twins.compiled, marks=needs_compiled), twins.PLAIN],
    ids=["compiled", "plain"],
)
def codec(request):
    return request.param


def damaged(random, data, chance):
    while random.random() < chance:
        at = random.randint(0, len(data))
        data = data[:at] + random.choice(NOISE) + data[at + random.randint(0, 1) :]
    return data


def some_fields(random):
    return FIELDS[: random.random() < 0.9] + random.choices(FIELDS, k=random.randint(0, 4))


@needs_compiled
@settings(max_examples=40)
@given(RANDOMS)
def test_the_codecs_agree_on_heads(random):
    for _ in range(100):
        lines = [random.choice(STARTS), *map(b": ".join, some_fields(random)), b"", b""]
        data = damaged(random, b"\r\n".join(lines), 0.4) + random.choice([b"", b"he", b"hello"])
        twins.same_head(data, random.choice([len(data) - 1, len(data), 1 << 16]))


@needs_compiled
@settings(max_examples=20)
@given(RANDOMS)
def test_the_codecs_agree_on_heads_that_are_made_from_parts(random):
    for _ in range(100):
        start = random.choice([b"GET", b"OPTIONS", b"PURGE"]), random.choice([b"/a", b"*"]), b"a:1"
        pairs = [[damaged(random, text, 0.05) for text in pair] for pair in some_fields(random)]
        twins.same_parts(
            *(damaged(random, text, 0.1) for text in start),
            list(map(tuple, pairs)),
            random.choice([99, 103, 200, 200, 799, 1000]),
            random.choice([0, 5, CHUNKED, UNTIL_CLOSE]),
        )


@needs_compiled
@settings(max_examples=20)
@given(RANDOMS)
def test_the_codecs_agree_on_chunks(random):
    chunks = [
        b"3 ;x=y\r\nabc\r\n",
        b"00A\r\n0123456789\r\n",
        b"1\r\na\r\n" * 70,
        b"f" * 16 + b"\r\n",
    ]
    chunks += [b"1;%b\r\na\r\n" % (b"x" * size) for size in (4092, 4093)]
    for _ in range(25):
        data = b"".join(random.choices(chunks, k=2)) + b"0\r\nA: b\r\nHost: c\r\n\r\nnext"
        twins.same_chunks(damaged(random, data, 0.5), random.choice([7, 100, 10000]))


def test_a_head_is_read_once_it_is_whole_and_within_the_limit(codec):
    head = b"POST /a HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n"
    assert not any(codec.read_request(head[:size], 100) for size in range(len(head)))
    assert codec.read_request(head, len(head) - 1) is None
    request = codec.read_request(head + b"hiGET", len(head))
    assert (request.method, request.length, request.head_bytes) == ("POST", 2, len(head))


def test_a_head_has_at_most_256_fields(codec):
    def parse(count):
        return codec.parse_request(b"GET / HTTP/1.1\r\nHost: a\r\n%b\r\n" % (b"A: b\r\n" * count))

    assert len(parse(255).fields) == len(codec.Headers([(b"A", b"b")] * 256).pairs()) == 256
    for make in (lambda: parse(256), lambda: codec.Headers([(b"A", b"b")] * 257)):
        with pytest.raises(BadHead) as refusal:
            make()
        assert refusal.value.reason == "head_too_large"


@pytest.mark.parametrize(
    "change",
    [
        {"method": b"GET /b HTTP/1.1\r\nA:"},
        {"method": b"CONNECT"},
        {"target": b"/a b"},
        {"target": b"http://b/"},
        {"target": b"*"},
        {"authority": b"a\r\nB: c"},
        {"pairs": [(b"a", b"b\r\nc: d")]},
        {"pairs": [(b"a", b"\0")]},
        {"pairs": [(b"a: b", b"c")]},
        {"pairs": [(b"", b"c")]},
        {"pairs": [(b"host", b"a"), (b"Host", b"b")]},
        {"pairs": [(b"content-length", b"5")]},
        {"pairs": [(b"content-length", b"5")], "length": CHUNKED},
        {"pairs": [(b"content-length", b"+5")], "length": 5},
        {"pairs": [(b"transfer-encoding", b"chunked")]},
        {"length": 5},
    ],
    ids=str,
)
def test_no_part_of_a_made_request_can_become_another_field_or_request(codec, change):
    def make(method=b"GET", target=b"/", authority=b"a", pairs=(), length=0):
        return codec.make_request(method, target, authority, codec.Headers(pairs), length)

    assert make().authority == "a"
    with pytest.raises(BadHead):
        make(**change)


def test_lines_leave_out_what_the_rules_and_connection_name(codec):
    rules = codec.FieldRules(
        is_request=True,
        dropped=[b"connection"],
        dropped_prefixes=[b"x-real-"],
        rewritten=[b"origin"],
        dropped_cookies=[b"ours"],
    )
    head = (
        b"POST / HTTP/1.0\r\nConnection: X-B, Content-Length\r\nx_b: 1\r\nX.Real.IP: 1\r\n"
        b"Content_Length: 1\r\nContent-Length:2\r\nORIGIN: a\r\n"
        b"Cookie: ours=1; a=ours=2\r\nCookie: ours=3\r\n\r\n"
    )
    headers = codec.parse_request(head).headers
    assert headers.cookie_values("ours") == ["1", "3"]
    assert headers.lines(rules, lambda name, value: name + value) == (
        b"Content-Length: 2\r\nORIGIN: origina\r\nCookie: a=ours=2\r\n"
    )


def test_trailers_cannot_override_the_head_or_add_a_line():
    pairs = [(b"grpc-status", b"0"), (b"x_forwarded_for", b"1"), (b"Content-Length", b"1")]
    assert safe_trailers(pairs) == b"grpc-status: 0\r\n"
    for bad in ([(b"a", b"b\r\nHost: c")], [(b"a:b", b"c")], [(b"a", b"b")] * 129):
        with pytest.raises(BadChunk):
            safe_trailers(bad)
