"""The TLS contexts with which a worker connects to origins."""

import ssl
from functools import cache
from pathlib import Path

from mpproxy.pki.certificates import origin_context


def offering_http2(ca_file: Path | None) -> ssl.SSLContext:
    """Returns a new context that lets the origin choose HTTP/2 or HTTP/1.1. Raises ValueError."""
    context = origin_context(ca_file)
    context.set_alpn_protocols(["h2", "http/1.1"])
    return context


@cache
def shared_origin_context(ca_file: Path | None, *, offers_http2: bool = False) -> ssl.SSLContext:
    """Nobody may change the context. A reload calls `cache_clear`.

    To load the system's authorities for each site would take most of a reload's time and memory.
    """
    return offering_http2(ca_file) if offers_http2 else origin_context(ca_file)
