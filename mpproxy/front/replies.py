"""The responses that the mbox makes itself. None has any text of the client's in its body."""

from dataclasses import dataclass
from functools import cache
from http import HTTPStatus

_PAGE = """\
<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{title}</title>
<body style="font-family: sans-serif; max-width: 36em; margin: 4em auto; padding: 0 1em">
<h1>{title}</h1>
<p>{text}</p>
"""
_TEXTS = {
    400: "The request is not valid HTTP.",
    408: "The request took too long to arrive. Please try again.",
    421: "This server has no site by that name.",
    431: "The request's address or headers are too large. Clearing this site's cookies may help.",
    501: "This server does not support that method or transfer coding.",
    502: "The site's server cannot be reached. Please try again shortly.",
    504: "The site's server took too long to answer. Please try again shortly.",
    505: "This server speaks HTTP/1.0 and HTTP/1.1.",
}


@dataclass(slots=True)
class Reply:
    status: int
    fields: bytes = b""  # Whole lines.
    body: bytes = b""

    def encode(self, connection: bytes, *, with_body: bool = True) -> bytes:
        return b"%bCache-Control: no-store\r\n%bContent-Length: %d\r\n%b\r\n%b" % (
            _status_line(self.status),
            self.fields,
            len(self.body),
            connection,
            self.body if with_body else b"",
        )


@cache
def page(status: int) -> Reply:
    html = _PAGE.format(title=f"{status} {HTTPStatus(status).phrase}", text=_TEXTS[status])
    return Reply(status, b"Content-Type: text/html; charset=utf-8\r\n", html.encode())


def redirect(method: str, location: bytes) -> Reply:
    # After a 302 a client may turn a POST into a GET. After a 307 it may not.
    return Reply(302 if method in ("GET", "HEAD") else 307, b"Location: %b\r\n" % location)


@cache
def _status_line(status: int) -> bytes:
    return f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\n".encode()
