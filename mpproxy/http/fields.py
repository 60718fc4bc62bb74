"""The hop-by-hop header fields of HTTP/1.1, as whole lines."""

from mpproxy.http.h1_parser import Request

CLOSE = b"Connection: close\r\n"
CHUNKS = b"Transfer-Encoding: chunked\r\n"
UPGRADE = b"Connection: Upgrade\r\nUpgrade: %b\r\n"


def connection_field(request: Request) -> bytes:
    """Returns the Connection line for the response to this request, or b"" if it needs none."""
    if not request.keep_alive:
        return CLOSE
    return b"" if request.is_http11 else b"Connection: keep-alive\r\n"
