"""The mbox's own cookies, and what it reads and changes in an origin's cookies. No I/O."""

import re
from email.utils import mktime_tz, parsedate_tz

from mpproxy.http.messages import Request, encode

# The name of the token's cookie, by scheme. The names differ because a response over HTTP may not
# replace a Secure cookie.
TOKEN = {b"http": "mpproxy", b"https": "__Host-mpproxy"}
VOUCHER = "mpproxy-origin"  # See `gate.cross_origin.OriginVouchers`.
REGULAR, MEMBER = "mpproxy-regular", "mpproxy-member"  # See `proxy.visitors`.
OURS = tuple(name.encode() for name in (*TOKEN.values(), VOUCHER, REGULAR, MEMBER))

_HAS_DOMAIN = re.compile(rb";\s*domain\s*=\s*[^;\s]", re.IGNORECASE)
_MAX_AGE = re.compile(rb";\s*max-age\s*=\s*(-?)([0-9]+)", re.IGNORECASE)
_EXPIRES = re.compile(rb";\s*expires\s*=([^;]{1,64})", re.IGNORECASE)


def pairs(request: Request) -> list[tuple[bytes, bytes]]:
    """Returns the name and the value of each of the request's cookies."""
    header = encode(";".join(request.headers.getall("Cookie", ())))
    parts = (pair.partition(b"=") for pair in header.split(b";"))
    return [(name.strip(), value.strip()) for name, _, value in parts]


def line(name: str, value: bytes, age_s: int, is_secure: bool, domain: bytes = b"") -> bytes:
    """Returns the header line that sets one of our cookies."""
    more = b"; Secure" * is_secure + (domain and b"; Domain=" + domain)
    fields = name.encode(), value, age_s, more
    return b"Set-Cookie: %b=%b; Path=/; Max-Age=%d; HttpOnly; SameSite=Lax%b\r\n" % fields


def set_by(set_cookie: bytes, now_s: int) -> tuple[bytes, bytes]:
    """Returns a Set-Cookie's name and value. The value is empty if it deletes the cookie."""
    name, _, value = set_cookie.partition(b";")[0].partition(b"=")
    is_deleted = value.strip() == b'""'
    if age := _MAX_AGE.search(set_cookie):  # It overrules Expires: RFC 6265, section 5.3.
        is_deleted |= bool(age[1]) or not age[2].strip(b"0")
    elif expires := _EXPIRES.search(set_cookie):
        is_deleted |= has_passed(expires[1].decode("latin-1"), now_s)
    return name.strip(), b"" if is_deleted else value.strip()


def has_passed(date: str, now_s: int) -> bool:
    try:
        parts = parsedate_tz(date)
        return parts is not None and mktime_tz(parts) <= now_s
    except (ValueError, OverflowError):
        return False


def with_domain(set_cookie: bytes, domain: bytes) -> bytes:
    """Adds a Domain to a Set-Cookie value that has none.

    Without one, the cookie would belong to one token's host name, and be lost with that token.
    """
    if _HAS_DOMAIN.search(set_cookie) or set_cookie[:7].lower() == b"__host-":
        return set_cookie  # A browser refuses a __Host- cookie that has a Domain.
    return b"%b; Domain=%b" % (set_cookie.rstrip(b"; "), domain)
