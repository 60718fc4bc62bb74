"""What both ends know of the connection between an mbox and an AS's proxy."""

import os
import ssl
import struct
from collections.abc import Iterable

from mpproxy.auth.identities import Identity
from mpproxy.auth.seals import ID_BYTES, SECRET_BYTES

VERSION = 1
#: From the mbox: the version, and its clock in Unix seconds.
HELLO = struct.Struct("!BQ")
#: From the proxy: the version, and a new sealing key with its id. Then a beat now and then.
OFFER = struct.Struct(f"!B{ID_BYTES}s{SECRET_BYTES}s")
BEAT, BEAT_S = b"\0", 1.0
PATIENCE_S = 3.0


def pinned_context(identity: Identity, pins: Iterable[bytes], *, is_server: bool) -> ssl.SSLContext:
    """Mutual TLS 1.3. The caller must still see which key the peer has shown."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
    context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
    context.load_verify_locations(cadata="".join(map(identity.anchor_for, pins)))
    if is_server:
        context.num_tickets = 0  # Every key comes from a whole handshake.
    with os.fdopen(os.memfd_create("identity"), "wb") as file:  # The module reads only files.
        file.write(identity.chain())
        file.flush()
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    return context
