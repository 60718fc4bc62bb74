"""Who may read the admin listener, and who may change anything through it."""

import hmac
from contextlib import suppress
from ipaddress import ip_address

from aiohttp import BasicAuth, web

from mpproxy.core.base.addresses import unmapped

_PROXY_HEADERS = "Forwarded", "X-Forwarded-For", "X-Real-IP"


def may_proceed(request: web.Request, token: str) -> bool:
    """Whether the request has the admin token, or only reads and comes from this machine."""
    is_reading = request.method in ("GET", "HEAD")
    scheme, _, shown = (header := request.headers.get("Authorization", "")).partition(" ")
    if scheme.lower() != "bearer":
        shown = ""
        # A browser sends Basic credentials by itself, even when another site's page makes the
        # request (CSRF). So they are accepted only for reading.
        with suppress(ValueError):
            shown = BasicAuth.decode(header).password if is_reading else ""
    if hmac.compare_digest(shown.strip().encode(errors="replace"), token.encode()):
        return True
    return is_reading and _is_local(request)


def _is_local(request: web.Request) -> bool:
    """Whether the request comes straight from loopback, and not through a proxy.

    To stop DNS rebinding, in which a web page points its own name at 127.0.0.1, the Host header
    must be `localhost` or an IP address.
    """
    host = request.headers.get("Host", "localhost").lower()
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        if name != "localhost":
            ip_address(name)
        is_loopback = unmapped(ip_address(request.remote or "")).is_loopback
    except ValueError:
        return False
    return is_loopback and not any(header in request.headers for header in _PROXY_HEADERS)
