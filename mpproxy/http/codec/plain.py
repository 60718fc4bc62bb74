"""Makes heads from HTTP/1.1 text, with llhttp, or from the parts that other protocols bring."""

import re
from contextlib import suppress

import httptools
from yarl import URL

from mpproxy.http.codec.plain_headers import MOST_FIELDS, Headers
from mpproxy.http.messages import (
    CHUNKED,
    HEAD_END,
    HIDES_REQUESTS,
    REASONS,
    UNTIL_CLOSE,
    BadHead,
    Request,
    ResponseHead,
    encode,
)
from mpproxy.runtime.vitals import HEALTH_PATH

# Fields that a request may have only once, since servers disagree on which of two counts.
SINGLETONS = frozenset(
    b"content-length content-location content-range content-type etag host max-forwards server "
    b"transfer-encoding user-agent".split()
)

_MOST_OPTIONS_BYTES = 512  # The longest that a request's Connection fields may be, together.
_METHOD = re.compile(rb"[A-Z][A-Z_-]{0,31}")
PATH = re.compile(rb"/[!-~\x80-\xff]*")
_AUTHORITY = re.compile(rb"[!-~\x80-\xff]*")
_START = re.compile(rb"(%b) (%b)(?= )" % (_METHOD.pattern, PATH.pattern))
_ABSOLUTE = re.compile(rb"https?://([^/?#@]+)([/?].*)?", re.IGNORECASE | re.DOTALL)
_SPACE_IN_NAME = re.compile(rb"\n[^:\s]+[ \t]+:")
_NUMBER = re.compile(r"0*([0-9]{1,20})")
_STOPS = httptools.HttpParserError, httptools.HttpParserUpgrade


class _ParsedHead:
    """What llhttp finds in one whole head. The methods whose names begin with `on` are its."""

    def __init__(self, head: bytes, is_request: bool) -> None:
        self.target = self.reason = b""
        self.pairs: list[tuple[bytes, bytes]] = []
        self._is_whole = False
        self._parser: httptools.HttpRequestParser | httptools.HttpResponseParser
        if is_request:
            self._parser = httptools.HttpRequestParser(self)
        else:
            # Origins are forgiven a bare LF and odd bytes in a value. We write each line afresh.
            self._parser = httptools.HttpResponseParser(self)
            self._parser.set_dangerous_leniencies(
                lenient_headers=True, lenient_optional_cr_before_lf=True
            )
        is_head = self._feed(head)
        del self._parser  # It refers to us, and a cycle would wait for the garbage collector.
        if not is_head or len(self.pairs) > MOST_FIELDS:
            raise _refusal(head)
        self.headers = Headers.unchecked(self.pairs)
        if "Sec-WebSocket-Key1" in self.headers:  # That draft sends a body that it does not frame.
            raise _refusal(head)

    def _feed(self, head: bytes) -> bool:
        """Returns whether llhttp finds the end of a head at the last byte, and not before."""
        try:
            self._parser.feed_data(head[:-1])
        except _STOPS:
            return False
        if self._is_whole:
            return False
        with suppress(*_STOPS):  # llhttp stops at an upgrade, or at framing that `_length` judges.
            self._parser.feed_data(head[-1:])
        return self._is_whole

    def on_url(self, target: bytes) -> None:
        self.target += target

    def on_status(self, reason: bytes) -> None:
        self.reason += reason

    def on_header(self, name: bytes, value: bytes) -> None:
        if not name or 0 in value:
            raise BadHead
        self.pairs.append((name, value.rstrip(b" \t")))

    def on_headers_complete(self) -> None:
        parser = self._parser
        self._is_whole = True
        self.version = parser.get_http_version()
        self.keep_alive = parser.should_keep_alive()
        self.is_upgrade = parser.should_upgrade()
        if isinstance(parser, httptools.HttpRequestParser):
            self.method = parser.get_method()
        else:
            self.status = parser.get_status_code()


def read_request(buffer: bytes, most_bytes: int) -> Request | None:
    """Parses the head that `buffer` begins with. Raises `BadHead`.

    Returns None if the head does not end within the first `most_bytes`.
    """
    end = HEAD_END.search(buffer, 0, most_bytes)
    return parse_request(buffer[: end.end()]) if end else None


def read_response(buffer: bytes, most_bytes: int, method: str) -> ResponseHead | None:
    """Like `read_request`, for the response to a request with this method."""
    end = HEAD_END.search(buffer, 0, most_bytes)
    return parse_response(buffer[: end.end()], method) if end else None


def parse_request(head: bytes) -> Request:
    """Parses a whole request head, including its empty line. Raises `BadHead`."""
    try:
        parsed = _parsed_request(head)
        method, target = parsed.method, parsed.target
    except BadHead:
        if not (start := _START.match(head)):
            raise
        # llhttp accepts only known methods and ASCII targets, but origins accept more. So parse the
        # rest of the head behind a stand-in method and target.
        method, target = start.groups()
        rest = head[start.end() :]
        if target.partition(b"?")[0] == HEALTH_PATH.encode() and b"\nhost:" not in rest.lower():
            rest = rest.replace(b"\n", b"\nHost: \r\n", 1)  # A probe need not name a host.
        parsed = _parsed_request(b"GET /" + rest)
    headers = parsed.headers
    is_http11 = parsed.version == "1.1"
    if not parsed.version.startswith("1."):
        raise BadHead("http_version")
    _check_options(headers)
    if method == b"CONNECT":
        raise BadHead("unsupported")
    authority = headers.get("Host", "")
    if target[:1] != b"/" and target != b"*":
        if not (match := _ABSOLUTE.fullmatch(target)):
            raise BadHead
        authority, target = match[1].decode("latin-1"), match[2] or b""
        target = target if target.startswith(b"/") else b"/" + target
    length = _length(headers, 0)
    if length == CHUNKED and not is_http11:
        raise BadHead  # RFC 9112, section 6.1.
    upgrade = headers.get("Upgrade", "") if parsed.is_upgrade and is_http11 and not length else ""
    return Request(
        method.decode(),
        target,
        authority,
        headers,
        length,
        is_http11,
        parsed.keep_alive,
        len(head),
        encode(upgrade) if upgrade and not HIDES_REQUESTS.search(upgrade) else b"",
    )


def parse_response(head: bytes, method: str) -> ResponseHead:
    """Parses a whole response head, for a request with this method. Raises `BadHead`."""
    parsed = _ParsedHead(head, is_request=False)
    status, headers = parsed.status, parsed.headers
    if status < 100 or ((b" :" in head or b"\t:" in head) and _SPACE_IN_NAME.search(head)):
        raise BadHead
    bodiless = method == "HEAD" or status < 200 or status in (204, 304)
    length = 0 if bodiless else _length(headers, UNTIL_CLOSE)
    keep_alive = parsed.keep_alive and length != UNTIL_CLOSE
    return ResponseHead(
        status, parsed.reason, headers, length, keep_alive, _is_event_stream(headers), len(head)
    )


def make_request(
    method: bytes, target: bytes, authority: bytes, headers: Headers, length: int
) -> Request:
    """Checks a request that did not come as HTTP/1.1 text, as the parser would. Raises `BadHead`.

    `length` must be what Content-Length says. Without that field, it must be 0 or CHUNKED.
    """
    if method == b"CONNECT":
        raise BadHead("unsupported")
    is_path = PATH.fullmatch(target) or (method, target) == (b"OPTIONS", b"*")
    if not is_path or not _METHOD.fullmatch(method) or not _AUTHORITY.fullmatch(authority):
        raise BadHead
    if _repeats_a_singleton(headers) or "Sec-WebSocket-Key1" in headers:
        raise BadHead
    _check_options(headers)
    if length != _length(headers, CHUNKED if length else 0):
        raise BadHead
    host = authority.decode("utf-8", "surrogateescape")
    head_bytes = len(method) + len(target) + len(authority)
    head_bytes += sum(len(name) + len(value) + 4 for name, value in headers.pairs())
    return Request(method.decode(), target, host, headers, length, True, True, head_bytes, b"")


def make_response(status: int, headers: Headers, length: int) -> ResponseHead:
    """Checks a response that did not come as HTTP/1.1 text. Raises `BadHead`.

    `length` must be what Content-Length says, or 0, as it is in the answer to HEAD. Without that
    field, it must not be above 0.
    """
    if not 100 <= status <= 999 or len(headers.getall("Content-Length")) > 1:
        raise BadHead
    if length not in (_length(headers, min(length, 0)), 0):
        raise BadHead
    reason = REASONS.get(status, b"")
    return ResponseHead(status, reason, headers, length, True, _is_event_stream(headers))


def _parsed_request(head: bytes) -> _ParsedHead:
    """Adds the checks of RFC 9112 that llhttp leaves to its caller."""
    parsed = _ParsedHead(head, is_request=True)
    lacks_host = parsed.version == "1.1" and "Host" not in parsed.headers
    if (
        lacks_host
        or _repeats_a_singleton(parsed.headers)
        or not _suits(parsed.target, parsed.method)
    ):
        raise _refusal(head)
    return parsed


def _suits(target: bytes, method: bytes) -> bool:
    """Whether the target has a form that this method allows: RFC 9112, section 3.2."""
    text = target.decode("utf-8", "surrogateescape")
    try:
        if method == b"CONNECT":
            return URL.build(authority=text, encoded=True).raw_host is not None
        if text[:1] == "/" or (method, text) == (b"OPTIONS", "*"):
            return True
        return URL(text, encoded=True).raw_host is not None
    except (ValueError, IndexError):
        return False


def _refusal(head: bytes) -> BadHead:
    return BadHead("head_too_large" if head.count(b"\n") > MOST_FIELDS else "bad_request")


def _check_options(headers: Headers) -> None:
    if sum(map(len, headers.getall("Connection"))) > _MOST_OPTIONS_BYTES:
        raise BadHead("head_too_large")


def _repeats_a_singleton(headers: Headers) -> bool:
    names = [key for name, _ in headers.pairs() if (key := name.lower()) in SINGLETONS]
    return len(names) > len(set(names))


def _is_event_stream(headers: Headers) -> bool:
    return headers.get("Content-Type", "").startswith("text/event-stream")


def _length(headers: Headers, otherwise: int) -> int:
    """Returns the body's length or CHUNKED, or `otherwise` if the head gives no framing."""
    length = headers.get("Content-Length")
    if "Transfer-Encoding" not in headers:
        if length is None:
            return otherwise
        if not (number := _NUMBER.fullmatch(length)):
            raise BadHead
        return int(number[1])
    codings = ",".join(headers.getall("Transfer-Encoding")).lower()
    if length is not None or codings.rpartition(",")[2].strip() != "chunked":
        raise BadHead
    if codings != "chunked":
        raise BadHead("unsupported")
    return CHUNKED
