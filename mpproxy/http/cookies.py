"""Our own cookies, and the one change that we make to an origin's. No I/O."""

import re

from mpproxy.http.h1_parser import Request

# A page over HTTP may not replace a Secure cookie, so each scheme has a name of its own.
TOKEN = {b"http": "mpproxy", b"https": "__Host-mpproxy"}
VOUCHER = "mpproxy-origin"

_NAMES = "|".join((*TOKEN.values(), VOUCHER))
_OURS = re.compile(rf"(?:^|;)[ \t]*({_NAMES})=([^;]*)")
_OURS_RAW = re.compile(_OURS.pattern.encode())
_HAS_DOMAIN = re.compile(rb";\s*domain\s*=\s*[^;\s]", re.IGNORECASE)
_MOST_TRIED = 4


def values(request: Request, name: str) -> list[str]:
    """There may be several, since a sibling host can set one too."""
    header = ";".join(request.headers.getall("Cookie", ()))
    return [value for found, value in _OURS.findall(header) if found == name][-_MOST_TRIED:]


def without_ours(header: bytes) -> bytes:
    return _OURS_RAW.sub(b"", header).lstrip(b"; ") if b"mpproxy" in header else header


def with_domain(set_cookie: bytes, domain: bytes) -> bytes:
    """A cookie with no Domain belongs to one token's host, and would be lost with the token."""
    if _HAS_DOMAIN.search(set_cookie) or set_cookie[:7].lower() == b"__host-":
        return set_cookie  # A browser refuses a __Host- cookie that has one.
    return b"%b; Domain=%b" % (set_cookie.rstrip(b"; "), domain)
