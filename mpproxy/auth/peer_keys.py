"""The Ed25519 key that identifies an mbox or an AS's proxy, and certificates to use it in TLS."""

from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from mpproxy.core.base.keys import derive

# A key is trusted for as long as it is pinned, so the certificates never expire.
_ALWAYS = datetime(2000, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, tzinfo=UTC)


class Identity:
    """A key pair that is derived from a secret."""

    def __init__(self, secret: bytes, purpose: str = "source-AS") -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(derive(secret, f"{purpose} identity"))
        self.public = self._key.public_key().public_bytes_raw()

    def chain(self) -> bytes:
        """Returns the private key and a certificate that it has signed for itself, in PEM."""
        private = self._key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        return private + self._certify(self.public, "peer", self.public.hex(), is_ca=False)

    def anchor_for(self, pinned: bytes) -> str:
        """Returns a CA certificate for a peer's public key, in PEM.

        A TLS context that trusts only this certificate accepts only what the pinned key has signed.
        """
        return self._certify(pinned, pinned.hex(), "pin", is_ca=True).decode()

    def _certify(self, key: bytes, subject: str, issuer: str, *, is_ca: bool) -> bytes:
        public = Ed25519PublicKey.from_public_bytes(key)
        return (
            x509.CertificateBuilder(_name(issuer), _name(subject), public, 1, *_ALWAYS)
            .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
            .sign(self._key, None)
            .public_bytes(Encoding.PEM)
        )


def key_in(certificate: bytes) -> bytes:
    """Returns the raw Ed25519 key in a DER certificate, or b"" if it has none or is malformed."""
    try:
        key = x509.load_der_x509_certificate(certificate).public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        return b""
    return key.public_bytes_raw() if isinstance(key, Ed25519PublicKey) else b""


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])
