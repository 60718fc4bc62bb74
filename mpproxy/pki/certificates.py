"""Reads certificates and their keys from files."""

import ssl
from collections.abc import Container
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from cryptography import x509


@dataclass(frozen=True)
class ServerCertificate:
    """A loaded certificate: a TLS context that presents it, its DNS names and its expiry."""

    context: ssl.SSLContext
    names: frozenset[str]
    expires: datetime


def server_context() -> ssl.SSLContext:
    """Returns a context for serving HTTP/1.1 over TLS 1.2 or later, with no certificate yet."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_alpn_protocols(["http/1.1"])
    return context


def origin_context(ca_file: Path | None) -> ssl.SSLContext:
    """Returns a client context that trusts only `ca_file`, or without one the system's CAs.

    Raises ValueError.
    """
    try:
        context = ssl.create_default_context(cadata=_pem(ca_file) if ca_file else None)
    except ssl.SSLError:
        raise ValueError(f"{ca_file} holds no certificate; give a PEM file of them") from None
    context.options |= ssl.OP_NO_RENEGOTIATION
    return context


def load_certificate(
    cert_file: Path, key_file: Path, into: ssl.SSLContext | None = None
) -> ServerCertificate:
    """Loads a PEM chain and its key into the context `into`, or a new one. Raises ValueError."""

    def no_passphrase() -> str:
        raise ValueError(f"{key_file} has a passphrase; remove it with `openssl pkey`")

    chain = _pem(cert_file)
    _pem(key_file)  # Only for its clear error, if the file is unreadable or not PEM.
    try:
        leaf = x509.load_pem_x509_certificate(chain.encode())
        names = _names(leaf)
    except ValueError:
        raise ValueError(f"{cert_file} holds no certificate; give a PEM chain") from None
    context = into or server_context()
    try:
        context.load_cert_chain(cert_file, key_file, password=no_passphrase)
    except OSError as error:
        reason = getattr(error, "reason", None) or "UNREADABLE"
        raise ValueError(
            f"cannot use {cert_file} with {key_file} ({reason.replace('_', ' ').lower()}); "
            "give the chain, and the PEM key that it was issued for"
        ) from None
    return ServerCertificate(context, names, leaf.not_valid_after_utc)


def covering(names: Container[str], host: str) -> str | None:
    """Returns the certificate name, exact or wildcard, that matches `host`, or None."""
    wildcard = f"*.{host.partition('.')[2]}"
    return next((name for name in (host, wildcard) if name in names), None)


def _names(certificate: x509.Certificate) -> frozenset[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except x509.ExtensionNotFound:
        return frozenset()
    return frozenset(name.lower() for name in names.value.get_values_for_type(x509.DNSName))


def _pem(path: Path) -> str:
    try:
        with path.open(encoding="ascii", errors="ignore") as file:
            text = file.read(4 << 20)
    except OSError as error:
        raise ValueError(
            f"cannot read {path}: {error.strerror}; check the path and its permissions"
        ) from None
    if "-----BEGIN" not in text:
        raise ValueError(f"{path} is not in PEM format; convert it with openssl")
    return text
