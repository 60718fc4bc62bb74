"""The protocol of the control connection, which an mbox opens to an AS's proxy."""

import ssl
import struct
from collections.abc import Iterable

from mpproxy.auth.peer_keys import Identity
from mpproxy.auth.seals import ID_BYTES, SECRET_BYTES
from mpproxy.pki import pinning

VERSION = 1
#: From the mbox: the version, and its clock in Unix seconds.
HELLO = struct.Struct("!BQ")
#: From the proxy: the version, and a new sealing key with its id. Only heartbeats follow it.
OFFER = struct.Struct(f"!B{ID_BYTES}s{SECRET_BYTES}s")
HEARTBEAT = b"\0"
HEARTBEAT_S = 1.0
#: How long either end waits for the other before it gives the connection up.
TIMEOUT_S = 3.0


def pinned_context(identity: Identity, pins: Iterable[bytes], *, is_server: bool) -> ssl.SSLContext:
    """Returns a context for mutual TLS 1.3. The caller must still check the peer's key."""
    context = pinning.modern_context(is_server=is_server)
    pinning.pin(context, pins)
    pinning.present(context, identity)
    return context
