"""Request and response heads. aiohttp's parser (llhttp) reads them; their bytes are kept."""

import re
from dataclasses import dataclass
from typing import Any

from aiohttp.http import HttpProcessingError, HttpRequestParser, HttpResponseParser, HttpVersion11
from multidict import CIMultiDictProxy

HEAD_END = re.compile(rb"\n\r?\n")
CHUNKED = -1
UNTIL_CLOSE = -2

_MAX_FIELDS = 256
_NO_LIMIT = 1 << 24  # The stream has already bounded the whole head.
_ABSOLUTE = re.compile(rb"https?://([^/?#@]+)([/?].*)?", re.IGNORECASE | re.DOTALL)

Fields = tuple[tuple[bytes, bytes], ...]


class BadHead(ValueError):
    """The one exception that parsing a head raises."""

    def __init__(self, status: int = 400) -> None:
        self.status = status


@dataclass(slots=True)
class Request:
    method: str
    target: bytes  # From its leading slash, or `*`.
    authority: str
    fields: Fields
    headers: CIMultiDictProxy[str]  # The same fields, for looking up.
    length: int  # Of the body: a count or CHUNKED.
    modern: bool  # HTTP/1.1
    keep_alive: bool
    upgrade: bool


@dataclass(slots=True)
class Response:
    status: int
    reason: bytes
    fields: Fields
    headers: CIMultiDictProxy[str]
    length: int  # Of the body: a count, CHUNKED or UNTIL_CLOSE.
    keep_alive: bool


class _HeadParser:
    """Gets whole heads and never a body, so it keeps nothing between them and can be shared."""

    def __init__(self, kind: Any) -> None:
        self._kind = kind
        self._parser: Any = None

    def __call__(self, head: bytes) -> Any:
        parser, self._parser = self._parser, None
        parser = parser or self._kind(
            None,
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
        except (HttpProcessingError, ValueError):
            raise BadHead from None
        if not (message.should_close or message.upgrade):  # After those, llhttp takes no more.
            self._parser = parser
        return message


_parse_request = _HeadParser(HttpRequestParser)
_parse_response = _HeadParser(HttpResponseParser)


def parse_request(head: bytes) -> Request:
    message = _parse_request(head)
    headers, modern = message.headers, message.version == HttpVersion11
    if message.version.major != 1:
        raise BadHead(505)
    if message.method == "CONNECT":
        raise BadHead(501)
    target, authority = encode(message.path), headers.get("Host", "")
    if not target.startswith(b"/") and target != b"*":
        if not (match := _ABSOLUTE.fullmatch(target)):
            raise BadHead
        authority, target = match[1].decode("latin-1"), match[2] or b""
        target = target if target.startswith(b"/") else b"/" + target
    length = _length(headers, 0)
    if length == CHUNKED and not modern:
        raise BadHead  # RFC 9112, section 6.1.
    return Request(
        message.method,
        target,
        authority,
        message.raw_headers,
        headers,
        length,
        modern,
        not message.should_close,
        modern and bool(message.upgrade),
    )


def parse_response(head: bytes, method: str) -> Response:
    message = _parse_response(head)
    status = message.code
    if status < 100:
        raise BadHead
    bodiless = method == "HEAD" or status < 200 or status in (204, 304)
    length = 0 if bodiless else _length(message.headers, UNTIL_CLOSE)
    keep_alive = not message.should_close and length != UNTIL_CLOSE
    return Response(
        status, encode(message.reason), message.raw_headers, message.headers, length, keep_alive
    )


def encode(text: str) -> bytes:
    """The bytes that aiohttp decoded this from."""
    return text.encode("utf-8", "surrogateescape")


def _length(headers: CIMultiDictProxy[str], otherwise: int) -> int:
    """llhttp has refused a length that is repeated or not a number."""
    length = headers.get("Content-Length")
    if "Transfer-Encoding" not in headers:
        return otherwise if length is None else int(length)
    codings = ",".join(headers.getall("Transfer-Encoding")).lower()
    if length is not None or not codings.endswith("chunked"):
        raise BadHead
    if codings != "chunked":
        raise BadHead(501)
    return CHUNKED
