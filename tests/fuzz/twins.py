"""Asks the compiled codec and the plain one the same things, and requires the same answers."""

from functools import cache
from types import SimpleNamespace

from mpproxy.http.codec import IS_COMPILED, plain, plain_chunks, plain_headers
from mpproxy.http.messages import BadHead

if IS_COMPILED:
    from mpproxy.http.codec import compiled
else:
    compiled = None

PLAIN = SimpleNamespace(**vars(plain_chunks) | vars(plain_headers) | vars(plain))
_RULES = {
    "dropped": [b"connection", b"host", b"x-forwarded-for"],
    "dropped_prefixes": [b"x-real-", b"sec"],
    "rewritten": [b"origin", b"set-cookie", b"a"],
    "dropped_cookies": [b"mpproxy", b"__Host-mpproxy"],
}
_NAMES = "a", "A", "Host", "cookie", "CONNECTION", "X_Real.IP", "", "é"
_NEXT_REQUEST = b"GET / HTTP/1.1\r\nHost: a\r\nA b: c\r\n\r\n"
_NEXT_RESPONSE = b"HTTP/1.1 200 OK\r\nA\0: c\r\nContent-Length: 0\r\n\r\n"


def same(ask):
    """Returns the answer, in a form that can be compared."""
    first, second = (_outcome(codec, ask) for codec in (compiled, PLAIN))
    assert first == second
    return first


def same_head(data, most_bytes=1 << 16):
    """A bad head follows, which a parser that still awaited a body would let through."""
    if data.startswith(b"HTTP"):
        same(lambda codec: codec.parse_response(data, "HEAD"))
        found = same(lambda codec: codec.read_response(data, most_bytes, "GET"))
        assert same(lambda codec: codec.parse_response(_NEXT_RESPONSE, "GET")) == "bad_request"
    else:
        same(lambda codec: codec.parse_request(data))
        found = same(lambda codec: codec.read_request(data, most_bytes))
        assert same(lambda codec: codec.parse_request(_NEXT_REQUEST)) == "bad_request"
    return found


def same_parts(method, target, authority, pairs, status, length):
    same(lambda codec: codec.Headers.unchecked(pairs))
    same(lambda codec: codec.make_response(status, codec.Headers(pairs), length))
    return same(
        lambda codec: codec.make_request(method, target, authority, codec.Headers(pairs), length)
    )


def same_chunks(data, step):
    def read(codec):
        reader, buffer, answers = codec.Dechunker(), b"", []
        for at in range(0, len(data), step):
            buffer += data[at : at + step]
            while (found := reader.feed(buffer))[1]:
                buffer = buffer[found[1] :]
                answers.append((*found, reader.done, reader.trailers))
        return answers

    same(lambda codec: [codec.chunk(data, is_last, data[:step]) for is_last in (False, True)])
    return same(read)


def _outcome(codec, ask):
    try:
        answer = ask(codec)
    except BadHead as error:
        return error.reason
    except plain_chunks.BadChunk as error:
        return str(error)
    if isinstance(answer, codec.Headers):
        return _described(codec, answer)
    if not hasattr(answer, "headers"):
        return answer
    head = {name: repr(value) for name, value in vars(answer).items()}
    return head | {"headers": _described(codec, answer.headers)}


@cache
def _rules(kind):
    return [kind(is_request=is_request, **_RULES) for is_request in (True, False)]


def _described(codec, headers):
    rules = _rules(codec.FieldRules)
    return [
        headers.pairs(),
        [(name in headers, headers.get(name), headers.getall(name)) for name in _NAMES],
        [headers.cookie_values(name) for name in ("mpproxy", "a")],
        [headers.lines(each, rewrite) for each in rules for rewrite in (None, _rewrite)],
    ]


def _rewrite(name, value):
    """It may empty a value, or make it outgrow the whole head."""
    return (name + value) * (len(value) % 3 * 40)
