"""Who may read the admin listener, and who may change anything through it."""

import hmac
from contextlib import suppress
from ipaddress import ip_address

from aiohttp import BasicAuth, web

from mpproxy.core.base.addresses import unmapped

_RELAYED = "Forwarded", "X-Forwarded-For", "X-Real-IP"


def may_proceed(request: web.Request, token: str) -> bool:
    is_reading = request.method in ("GET", "HEAD")
    scheme, _, shown = (header := request.headers.get("Authorization", "")).partition(" ")
    if scheme.lower() != "bearer":
        shown = ""
        # A browser adds this by itself, at any page's bidding, so it serves only for reading.
        with suppress(ValueError):
            shown = BasicAuth.decode(header).password if is_reading else ""
    if hmac.compare_digest(shown.strip().encode(errors="replace"), token.encode()):
        return True
    return is_reading and _is_local(request)


def _is_local(request: web.Request) -> bool:
    """A page can point a name of its own at 127.0.0.1, so the name must be one that no page has."""
    host = request.headers.get("Host", "localhost").lower()
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        if name != "localhost":
            ip_address(name)
        is_loopback = unmapped(ip_address(request.remote or "")).is_loopback
    except ValueError:
        return False
    return is_loopback and not any(header in request.headers for header in _RELAYED)
