"""What both ends know of the connection between an mbox and an AS's proxy."""

import ssl
import struct
from collections.abc import Iterable

from mpproxy.auth.peer_keys import Identity
from mpproxy.auth.seals import ID_BYTES, SECRET_BYTES
from mpproxy.pki import pinning

VERSION = 1
#: From the mbox: the version, and its clock in Unix seconds.
HELLO = struct.Struct("!BQ")
#: From the proxy: the version, and a new sealing key with its id. Then a beat now and then.
OFFER = struct.Struct(f"!B{ID_BYTES}s{SECRET_BYTES}s")
BEAT, BEAT_S = b"\0", 1.0
PATIENCE_S = 3.0


def pinned_context(identity: Identity, pins: Iterable[bytes], *, is_server: bool) -> ssl.SSLContext:
    """Mutual TLS 1.3. The caller must still see which key the peer has shown."""
    context = pinning.modern_context(is_server=is_server)
    pinning.pin(context, pins)
    pinning.present(context, identity)
    return context
