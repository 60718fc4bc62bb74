"""TLS 1.3 between peers that trust each other by pinned public keys, with no CA."""

import os
import ssl
from collections.abc import Iterable

from mpproxy.auth.peer_keys import Identity
from mpproxy.system import memfd


def modern_context(*, is_server: bool, protocol: str | None = None) -> ssl.SSLContext:
    """Returns a TLS 1.3 context with no certificate and no verification.

    See `present` and `pin`.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if is_server:
        context.num_tickets = 0  # No session resumption: every connection does a full handshake.
    if protocol:
        context.set_alpn_protocols([protocol])
    return context


def present(context: ssl.SSLContext, identity: Identity) -> None:
    """Makes the context present the certificate chain of `identity`."""
    # The ssl module loads keys only from files.
    with os.fdopen(memfd.create("identity"), "wb") as file:
        file.write(identity.chain())
        file.flush()
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")


def pin(context: ssl.SSLContext, keys: Iterable[bytes]) -> None:
    """Makes the context accept only certificates that one of these public keys has signed.

    The caller must still check which of the keys the peer used.
    """
    context.verify_mode, context.verify_flags = ssl.CERT_REQUIRED, ssl.VERIFY_X509_PARTIAL_CHAIN
    context.load_verify_locations(cadata="".join(map(Identity(os.urandom(32)).anchor_for, keys)))
