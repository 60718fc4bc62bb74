"""The HTTP/1.1 header fields that describe one hop, as whole lines."""

from mpproxy.http.h1_parser import Request

CLOSE = b"Connection: close\r\n"
CHUNKS = b"Transfer-Encoding: chunked\r\n"
UPGRADE = b"Connection: Upgrade\r\nUpgrade: %b\r\n"


def connection_field(request: Request) -> bytes:
    """The Connection field for the response to this request, if it needs one."""
    if not request.keep_alive:
        return CLOSE
    return b"" if request.is_http11 else b"Connection: keep-alive\r\n"
