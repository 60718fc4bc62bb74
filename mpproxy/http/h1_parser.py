"""Parses request and response heads with aiohttp's parser (llhttp), keeping the fields' bytes.

Without its C extension, aiohttp has a slower parser in Python. The differences are evened out here.
"""

import os
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from aiohttp.http import HttpProcessingError, HttpRequestParser, HttpResponseParser, HttpVersion11
from multidict import CIMultiDict, CIMultiDictProxy

from mpproxy.runtime.vitals import HEALTH_PATH

HEAD_END = re.compile(rb"\n\r?\n")
# The lengths of bodies whose size is not known in advance.
CHUNKED = -1
UNTIL_CLOSE = -2

_MAX_FIELDS = 256
_MOST_OPTIONS_BYTES = 512  # The longest that a request's Connection fields may be, together.
_MOST_CACHED_BYTES = 1024  # The longest head whose parsed form is cached.
_KEPT_BYTES = 256  # How much of the target and the User-Agent is kept for the access log.
_NO_LIMIT = 1 << 24  # The caller has already bounded the size of the whole head.
_START = re.compile(rb"([A-Z][A-Z_-]{0,31}) (/[!-~\x80-\xff]*)(?= )")
# After an upgrade to one of these protocols, the connection would carry requests that the gate
# never sees.
HIDES_REQUESTS = re.compile(r"\b(h2|http|tls)", re.IGNORECASE)
_SPACE_IN_NAME = re.compile(rb"\n[^:\s]+[ \t]+:")
_ABSOLUTE = re.compile(rb"https?://([^/?#@]+)([/?].*)?", re.IGNORECASE | re.DOTALL)
# What llhttp refuses, and aiohttp's parser in Python would let through: a strange method or target,
# a NUL, a CR that does not end its line, and a Content-Length that is repeated or too large.
_TOO_LAX = re.compile(
    rb"\A(?!\s*(?:HTTP/|[A-Z_-]+ [!-~]+ ))|\0|\r(?!\n)"
    rb"|(?is:\ncontent-length:(?:\s*0*+[0-9]{20}|.*\ncontent-length:))"
)

Fields = tuple[tuple[bytes, bytes], ...]


class BadHead(ValueError):
    """The one exception that parsing a head raises."""

    def __init__(self, reason: str = "bad_request") -> None:
        self.reason = reason


@dataclass(slots=True)
class Request:
    """A request's head."""

    method: str
    target: bytes  # The path and query, from the leading slash, or `*`.
    authority: str  # The Host field, or the host and port of an absolute target.
    fields: Fields
    headers: CIMultiDictProxy[str]  # The same fields, for looking up.
    length: int  # Of the body: a count or CHUNKED.
    is_http11: bool
    keep_alive: bool  # Anyone who finds a reason to close the connection clears it.
    head_bytes: int
    upgrade: bytes  # The Upgrade field's value if we can relay that upgrade, or else empty.
    rank: int | None = None  # Its sender's, once admission has let it in or refused it.
    # For the access log:
    origin: str = ""  # The last one that the request was sent to.
    origin_s: float | None = None  # From choosing that origin until its response began.
    sent_bytes: int | None = None  # Of the response's body.
    _id: str = ""

    @property
    def id(self) -> str:
        """A random name for the request, which is made when it is first asked for."""
        self._id = self._id or os.urandom(12).hex()
        return self._id

    @property
    def is_navigation(self) -> bool:
        """Whether a browser will show the response as a page."""
        headers = self.headers
        if mode := headers.get("Sec-Fetch-Mode"):  # Browsers send it only over HTTPS.
            return mode == "navigate"
        return "Upgrade-Insecure-Requests" in headers or "text/html" in headers.get("Accept", "")

    def forget_fields(self) -> None:
        """Frees all but what the access log needs, once the head has gone to the origin.

        A slow client could otherwise keep a large head in memory for as long as it liked.
        """
        agent = self.headers.get("User-Agent", "")[:_KEPT_BYTES]
        self.fields = ()
        self.target = self.target[:_KEPT_BYTES]
        self.authority = ""
        self.headers = CIMultiDictProxy(CIMultiDict({"User-Agent": agent}))


@dataclass(slots=True)
class ResponseHead:
    """A response's head. Parsed heads are cached, so several exchanges may share one."""

    status: int
    reason: bytes
    fields: Fields
    headers: CIMultiDictProxy[str]
    length: int  # Of the body: a count, CHUNKED or UNTIL_CLOSE.
    keep_alive: bool
    is_event_stream: bool
    relayed: bytes = b""  # The rewritten head, cached if it is the same for every client.


class _NoConnection:
    """Stands in for the connection whose reading a parser would pause and resume for a body."""

    def pause_reading(self) -> None:
        pass

    def resume_reading(self, resume_parser: bool = True) -> None:
        pass


class _HeadParser:
    """Wraps one of aiohttp's parsers, and raises only `BadHead`.

    It is fed whole heads and never a body, so it keeps no state between calls, and all connections
    can share it.
    """

    def __init__(self, kind: Any) -> None:
        self._kind = kind
        self._is_llhttp = not hasattr(kind, "parse_message")
        self._parser: Any = None

    def __call__(self, head: bytes) -> Any:
        if not self._is_llhttp and _TOO_LAX.search(head):
            raise BadHead
        parser, self._parser = self._parser, None
        parser = parser or self._kind(
            _NoConnection(),
            None,
            _NO_LIMIT,
            max_line_size=_NO_LIMIT,
            max_field_size=_NO_LIMIT,
            max_headers=_MAX_FIELDS,
            response_with_body=False,
            auto_decompress=False,
        )
        try:
            ((message, _),), _, _ = parser.feed_data(head)
        except (HttpProcessingError, ValueError, IndexError):  # yarl raises the IndexError.
            too_many = head.count(b"\n") > _MAX_FIELDS
            raise BadHead("head_too_large" if too_many else "bad_request") from None
        # llhttp takes no more after a close or an upgrade. The other parser may await a body.
        if self._is_llhttp and not (message.should_close or message.upgrade):
            self._parser = parser
        return message


_parse_request = _HeadParser(HttpRequestParser)
_parse_response = _HeadParser(HttpResponseParser)


def parse_request(head: bytes) -> Request:
    """Parses a whole request head, including its empty line. Raises `BadHead`."""
    return Request(*(_cached_request if len(head) <= _MOST_CACHED_BYTES else _read_request)(head))


def parse_response(head: bytes, method: str) -> ResponseHead:
    """Parses a whole response head, for a request with this method. Raises `BadHead`."""
    return (_cached_response if len(head) <= _MOST_CACHED_BYTES else _read_response)(head, method)


def _read_request(head: bytes) -> tuple[Any, ...]:
    """Returns the fields of a `Request`. A `Request` is mutable, so only this tuple is cached."""
    try:
        message = _parse_request(head)
        method, target = message.method, encode(message.path)
    except BadHead:
        if not (start := _START.match(head)):
            raise
        # llhttp accepts only known methods and ASCII targets, but origins accept more. So parse the
        # rest of the head behind a stand-in method and target.
        rest = head[start.end() :]
        if start[2].partition(b"?")[0] == HEALTH_PATH.encode() and b"\nhost:" not in rest.lower():
            rest = rest.replace(b"\n", b"\nHost: \r\n", 1)  # A probe need not name a host.
        message = _parse_request(b"GET /" + rest)
        method, target = start[1].decode(), start[2]
    headers = message.headers
    is_http11 = message.version == HttpVersion11
    if not is_http11 and message.version.major != 1:
        raise BadHead("http_version")
    if (
        len(options := headers.getall("Connection", ()))
        and sum(map(len, options)) > _MOST_OPTIONS_BYTES
    ):
        raise BadHead("head_too_large")
    if method == "CONNECT":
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
    upgrade = headers.get("Upgrade", "") if message.upgrade and is_http11 and not length else ""
    return (
        method,
        target,
        authority,
        message.raw_headers,
        headers,
        length,
        is_http11,
        not message.should_close,
        len(head),
        encode(upgrade) if upgrade and not HIDES_REQUESTS.search(upgrade) else b"",
    )


def _read_response(head: bytes, method: str) -> ResponseHead:
    message = _parse_response(head)
    status = message.code
    if status < 100 or ((b" :" in head or b"\t:" in head) and _SPACE_IN_NAME.search(head)):
        raise BadHead
    bodiless = method == "HEAD" or status < 200 or status in (204, 304)
    length = 0 if bodiless else _length(message.headers, UNTIL_CLOSE)
    keep_alive = not message.should_close and length != UNTIL_CLOSE
    is_event_stream = message.headers.get("Content-Type", "").startswith("text/event-stream")
    return ResponseHead(
        status,
        encode(message.reason),
        message.raw_headers,
        message.headers,
        length,
        keep_alive,
        is_event_stream,
    )


# Most floods repeat a few requests and get the same few responses, so a small cache serves.
_cached_request = lru_cache(32)(_read_request)
_cached_response = lru_cache(32)(_read_response)


def encode(text: str) -> bytes:
    """Returns the bytes from which aiohttp decoded this text."""
    return text.encode("utf-8", "surrogateescape")


def _length(headers: CIMultiDictProxy[str], otherwise: int) -> int:
    """Returns the body's length or CHUNKED, or `otherwise` if the head gives no framing.

    llhttp has already refused a Content-Length that is repeated or is not a number.
    """
    length = headers.get("Content-Length")
    if "Transfer-Encoding" not in headers:
        return otherwise if length is None else int(length.lstrip("0") or "0")
    codings = ",".join(headers.getall("Transfer-Encoding")).lower()
    if length is not None or codings.rpartition(",")[2].strip() != "chunked":
        raise BadHead
    if codings != "chunked":
        raise BadHead("unsupported")
    return CHUNKED
