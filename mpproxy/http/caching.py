"""Decides whether a response can carry our cookies, which no shared cache may store. No I/O."""

import re

from mpproxy.http.h1_parser import ResponseHead

_PRIVATE = b"Cache-Control: private\r\n"
# `private="field"` hides only that field, so it does not count.
_IS_PRIVATE = re.compile(r"(?:^|,)\s*(?:private|no-store)\s*(?:,|$)")
_QUOTED = re.compile(r'"[^"]*"')
_IS_SHARED = re.compile(r"public|s-maxage|immutable|max-age\s*=\s*\"?0*[1-9]|stale-")
# A CDN that reads one of these ignores Cache-Control.
_FOR_CDNS = re.compile(rb".+-cache-control|surrogate-control|edge-control|x-accel-expires", re.I)


def privately(response: ResponseHead, cookie_lines: bytes) -> bytes:
    """Returns the header lines that add these cookies to the response, or b"" if it is shared.

    A response that says nothing about caching could be stored by guesswork (RFC 9111, section
    4.2.2), so it is marked private. One that the origin wants shared is left as it is.
    """
    if response.status == 304 or any(_FOR_CDNS.fullmatch(name) for name, _ in response.fields):
        return b""  # A cache would merge a 304's fields into the response that it has stored.
    directives = ",".join(response.headers.getall("Cache-Control", ())).lower()
    if _IS_PRIVATE.search(_QUOTED.sub('""', directives)):
        return cookie_lines
    has_expiry = "Expires" in response.headers and not re.search("max-age|no-cache", directives)
    return b"" if has_expiry or _IS_SHARED.search(directives) else cookie_lines + _PRIVATE
