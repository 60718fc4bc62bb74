"""Makes the Redis client."""

import ssl
from typing import Any

from redis.asyncio import ConnectionPool, Redis, SSLConnection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from mpproxy.config.schema.admin import FleetSettings
from mpproxy.pki.certificates import load_certificate, origin_context
from mpproxy.pki.credential_files import read_value

_TIMEOUT_S = 2.0  # For connecting to Redis, and for each of its replies.


class _TlsConnection(SSLConnection):
    """Uses our TLS context. The library's own always trusts the system's CAs as well."""

    def __init__(self, context: ssl.SSLContext, **options: Any) -> None:
        super().__init__(**options)
        self.ssl_context.context = context


def connect(settings: FleetSettings) -> Any:
    """Returns a Redis client, which connects at its first command.

    Raises ValueError if a file with a password, a CA or a certificate cannot be read.
    """
    url = settings.redis
    tls: dict[str, Any] = {}
    if url.is_secure:
        tls = {"connection_class": _TlsConnection, "context": origin_context(settings.ca_file)}
        if files := settings.certificate:
            load_certificate(files.cert_file, files.key_file, tls["context"])
    pool = ConnectionPool(
        host=url.place.host,
        port=url.place.port,
        db=url.database,
        username=url.username,
        password=read_value(settings.password_file) if settings.password_file else url.password,
        socket_timeout=_TIMEOUT_S,
        socket_connect_timeout=_TIMEOUT_S,
        # The library must not reconnect by itself: after any break we have to resynchronise fully.
        retry=Retry(NoBackoff(), 0),
        decode_responses=True,
        encoding_errors="replace",
        **tls,
    )
    return Redis.from_pool(pool)


def remedy_for(error: Exception, settings: FleetSettings) -> str:
    """Says what to change, after this error in talking to Redis."""
    if isinstance(error.__context__, ssl.SSLCertVerificationError):
        return "name its authority in fleet.ca_file, and use the name in its certificate"
    usual = "check that it runs, the password, and that its user may run scripts"
    if not settings.redis.is_secure:
        return usual
    # Redis refuses a client after the handshake, so its alert is often lost in a reset.
    if settings.certificate:
        return f"{usual}. A CA in its tls-ca-cert-file must have signed fleet.certificate"
    return f"{usual}. Unless it has `tls-auth-clients no`, add fleet.certificate"
