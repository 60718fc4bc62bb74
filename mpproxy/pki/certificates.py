"""Reads certificates and their keys from files."""

import os
import ssl
from collections.abc import Container
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from mpproxy.pki.pem_files import certificate_blocks, in_chain_order, key_block
from mpproxy.system import memfd
from mpproxy.system.file_stamps import Stamp, stamp_of

_DEVELOPMENT_CA = "CN=mpproxy development CA"  # `mpproxy certs` signs with this root directly.


@dataclass(frozen=True)
class ServerCertificate:
    """A loaded certificate: a TLS context that presents it, its DNS names, and its chain."""

    context: ssl.SSLContext
    names: frozenset[str]
    chain: list[x509.Certificate]  # The key's own certificate comes first.

    @property
    def expires(self) -> datetime:
        return self.chain[0].not_valid_after_utc

    @property
    def missing_issuer(self) -> str | None:
        """The name of the CA that signed the certificate, if the chain lacks that CA's own."""
        issuer = self.chain[0].issuer
        name = issuer.rfc4514_string()
        is_there = any(each.subject == issuer for each in self.chain)
        return None if is_there or name == _DEVELOPMENT_CA else name


def server_context() -> ssl.SSLContext:
    """Returns a context for serving HTTP/1.1 over TLS 1.2 or later, with no certificate yet."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.num_tickets = 1  # A second costs CPU time, and each resumption brings a new one.
    context.set_alpn_protocols(["http/1.1"])
    return context


def origin_context(ca_file: Path | None) -> ssl.SSLContext:
    """Returns a client context that trusts only `ca_file`, or without one the system's CAs.

    Raises ValueError.
    """
    if not ca_file:
        return _client_context(None)
    try:
        return _client_context("".join(certificate_blocks(ca_file)))
    except ssl.SSLError:
        raise ValueError(f"{ca_file} holds a damaged certificate; copy it again") from None


def pinned_context(certificate: x509.Certificate) -> ssl.SSLContext:
    """Returns a client context that trusts exactly this certificate, whatever names it has."""
    context = _client_context(certificate.public_bytes(Encoding.PEM).decode())
    context.check_hostname = False
    return context


def _client_context(trusted_pem: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context(cadata=trusted_pem)
    # Python's own flags differ by version. Since 3.13 they let a trusted certificate be other than
    # a root, and they refuse a CA with no key usage, which is what `openssl req -x509` makes.
    context.verify_flags = ssl.VERIFY_X509_TRUSTED_FIRST | ssl.VERIFY_X509_PARTIAL_CHAIN
    context.options |= ssl.OP_NO_RENEGOTIATION
    return context


def load_certificate(
    cert_file: Path, key_file: Path, into: ssl.SSLContext | None = None
) -> ServerCertificate:
    """Loads a PEM chain and its key into the context `into`, or a new one. Raises ValueError."""

    def no_passphrase() -> str:
        raise ValueError(f"{key_file} has a passphrase; remove it with `openssl pkey`")

    blocks = certificate_blocks(cert_file)
    key = key_block(key_file)
    ordered = in_chain_order(blocks, key)
    chain = [certificate for certificate in ordered.values() if certificate]
    try:
        names = _names(x509.load_pem_x509_certificate(next(iter(ordered)).encode()))
    except ValueError:
        raise ValueError(f"{cert_file} holds a damaged certificate; copy it again") from None
    context = into or server_context()
    try:
        # Python takes a chain only from a file.
        with os.fdopen(memfd.create("chain"), "w") as file:
            print(*ordered, key, sep="", file=file, flush=True)
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}", password=no_passphrase)
    except OSError as error:
        reason = getattr(error, "reason", None) or "UNREADABLE"
        raise ValueError(
            f"cannot use {cert_file} with {key_file} ({reason.replace('_', ' ').lower()}); "
            "give the chain, and the PEM key that it was issued for"
        ) from None
    return ServerCertificate(context, names, chain)


class CertificateFacts(NamedTuple):
    """What the checks of a configuration need of a `ServerCertificate`."""

    names: frozenset[str]
    expires: datetime
    missing_issuer: str | None


def facts_of(cert_file: Path, key_file: Path) -> CertificateFacts:
    """Raises as `load_certificate` does, but loads files that have not changed only once."""
    return _facts_of(cert_file, key_file, stamp_of(cert_file) + stamp_of(key_file))


@lru_cache(1 << 14)
def _facts_of(cert_file: Path, key_file: Path, stamp: Stamp) -> CertificateFacts:
    loaded = load_certificate(cert_file, key_file)
    return CertificateFacts(loaded.names, loaded.expires, loaded.missing_issuer)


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
