"""The mbox's own cookies, and the one change that it makes to an origin's cookies. No I/O."""

import re

from mpproxy.http.h1_parser import Request

# The name of the token's cookie, by scheme. The names differ because a response over HTTP may not
# replace a Secure cookie.
TOKEN = {b"http": "mpproxy", b"https": "__Host-mpproxy"}
VOUCHER = "mpproxy-origin"  # See `gate.cross_origin.OriginVouchers`.

_NAMES = "|".join((*TOKEN.values(), VOUCHER))
_OURS = re.compile(rf"(?:^|;)[ \t]*({_NAMES})=([^;]*)")
_OURS_RAW = re.compile(_OURS.pattern.encode())
_HAS_DOMAIN = re.compile(rb";\s*domain\s*=\s*[^;\s]", re.IGNORECASE)
_MOST_TRIED = 4  # Bounds the values of one cookie that a request can make us verify.


def values(request: Request, name: str) -> list[str]:
    """Returns the last few values of one of our cookies.

    A request may have several, since a sibling host can set a cookie of the same name.
    """
    header = ";".join(request.headers.getall("Cookie", ()))
    return [value for found, value in _OURS.findall(header) if found == name][-_MOST_TRIED:]


def without_ours(header: bytes) -> bytes:
    """Returns a Cookie header's value with the mbox's own cookies removed."""
    return _OURS_RAW.sub(b"", header).lstrip(b"; ") if b"mpproxy" in header else header


def with_domain(set_cookie: bytes, domain: bytes) -> bytes:
    """Adds a Domain to a Set-Cookie value that has none.

    Without one, the cookie would belong to one token's host name, and be lost with that token.
    """
    if _HAS_DOMAIN.search(set_cookie) or set_cookie[:7].lower() == b"__host-":
        return set_cookie  # A browser refuses a __Host- cookie that has a Domain.
    return b"%b; Domain=%b" % (set_cookie.rstrip(b"; "), domain)
