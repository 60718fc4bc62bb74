"""Decides whether a response can carry our cookies, which no shared cache may store. No I/O."""

import re

from mpproxy.http.cookies import has_passed
from mpproxy.http.messages import ResponseHead

_PRIVATE = b"Cache-Control: private\r\n"
_QUOTED = re.compile(r'"[^"]*"')
_IS_SHARED = re.compile(r"public|s-maxage|immutable|max-age\s*=\s*\"?0*[1-9]|stale-")
# A CDN that reads one of these ignores Cache-Control.
_FOR_CDNS = re.compile(rb".+-cache-control|surrogate-control|edge-control|x-accel-expires", re.I)


def privately(response: ResponseHead, cookie_lines: bytes, now_s: int) -> bytes:
    """Returns the header lines that add these cookies to the response, or b"" if it is shared.

    A response that says nothing about caching could be stored by guesswork (RFC 9111, section
    4.2.2), so it is marked private. One that the origin wants shared is left as it is.
    """
    for_cdns = (value for name, value in response.fields if _FOR_CDNS.fullmatch(name))
    # A cache would merge a 304's fields into the response that it has stored.
    if response.status == 304 or not all(_is_private(v.decode("latin-1")) for v in for_cdns):
        return b""
    directives = ",".join(response.headers.getall("Cache-Control", ())).lower()
    if _is_private(directives):
        return cookie_lines
    expiry = response.headers.get("Expires", "0")
    has_expiry = expiry not in ("0", "-1") and not re.search("max-age|no-cache", directives)
    is_fresh = has_expiry and not has_passed(expiry, now_s)
    return b"" if is_fresh or _IS_SHARED.search(directives) else cookie_lines + _PRIVATE


def is_private_already(response: ResponseHead) -> bool:
    """Whether the origin itself keeps the response out of shared caches."""
    directives = response.headers.getall("Cache-Control", ())
    return bool(directives) and _is_private(",".join(directives))


def _is_private(directives: str) -> bool:
    """`must-understand` lets a cache ignore `no-store`: RFC 9111, section 5.2.2.3."""
    names = {each.strip() for each in _QUOTED.sub('""', directives.lower()).split(",")}
    # `private="field"` hides only that field, so it does not count.
    return "private" in names or ("no-store" in names and "must-understand" not in names)
