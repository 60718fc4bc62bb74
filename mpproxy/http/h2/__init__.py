"""HTTP/2 (RFC 9113), on libnghttp2.

A **session** is the protocol's state for one connection, and does no I/O. A **stream** carries one
request and its response. A **window** is how many bytes of body the receiver has agreed to take.
"""

from mpproxy.system import extensions

#: Whether the binding was built, and finds the library. Without it, everything is HTTP/1.1.
IS_AVAILABLE = extensions.can_load("mpproxy.http.h2.nghttp2")
if IS_AVAILABLE:
    from mpproxy.http.h2 import nghttp2 as nghttp2
