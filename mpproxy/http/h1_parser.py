"""Names that now live in `messages` and `codec`."""

from mpproxy.http.codec import parse_request, parse_response
from mpproxy.http.messages import (
    CHUNKED,
    HEAD_END,
    HIDES_REQUESTS,
    UNTIL_CLOSE,
    BadHead,
    Fields,
    Request,
    ResponseHead,
    encode,
)

__all__ = [
    "CHUNKED",
    "HEAD_END",
    "HIDES_REQUESTS",
    "UNTIL_CLOSE",
    "BadHead",
    "Fields",
    "Request",
    "ResponseHead",
    "encode",
    "parse_request",
    "parse_response",
]
