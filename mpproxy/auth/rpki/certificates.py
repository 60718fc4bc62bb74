"""One resource certificate, and the profile that it must fit (RFC 6487, RFC 7935)."""

from collections.abc import Iterable
from enum import Enum
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from cryptography.x509.oid import ExtensionOID, SignatureAlgorithmOID

from mpproxy.auth.refusals import Check, reading, require
from mpproxy.auth.rpki.delegations import AddressBlocks, AsIdentifiers, decode

ADDRESSES = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.7")
AS_NUMBERS = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.8")
POLICY = x509.ObjectIdentifier("1.3.6.1.5.5.7.14.2")
CA_ISSUERS = x509.ObjectIdentifier("1.3.6.1.5.5.7.48.2")
REPOSITORY = x509.ObjectIdentifier("1.3.6.1.5.5.7.48.5")
MANIFEST = x509.ObjectIdentifier("1.3.6.1.5.5.7.48.10")
KEY_BITS, KEY_EXPONENT = 2048, 65537

# The extensions that must be critical. No other may be.
_CRITICAL = {
    ExtensionOID.BASIC_CONSTRAINTS,
    ExtensionOID.KEY_USAGE,
    ExtensionOID.CERTIFICATE_POLICIES,
    ADDRESSES,
    AS_NUMBERS,
}


class Role(Enum):
    """A certificate's place in a chain. The value is its name in error messages."""

    ANCHOR = "a trust anchor"
    CA = "a CA"
    SIGNER = "a checklist's signer"

    @property
    def key_usage(self) -> x509.KeyUsage:
        is_ca = self is not Role.SIGNER
        return x509.KeyUsage(not is_ca, False, False, False, False, is_ca, is_ca, False, False)


class ResourceCertificate:
    """A parsed certificate, which is not yet validated."""

    def __init__(self, der: bytes, name: str) -> None:
        """`name` identifies the certificate in error messages. Raises `CheckFailed`."""
        self.name = name
        with reading(name):
            self.x509 = parsed = x509.load_der_x509_certificate(der)
            self.key = parsed.public_key()
            self.serial = parsed.serial_number
            self.key_info = self.key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
            self.subject, self.issuer = parsed.subject, parsed.issuer
            self.dates = parsed.not_valid_before_utc, parsed.not_valid_after_utc
            self._extensions: dict[x509.ObjectIdentifier, Any] = {
                extension.oid: extension.value for extension in parsed.extensions
            }
            asns, blocks = self._extensions.get(AS_NUMBERS), self._extensions.get(ADDRESSES)
            self.resources = decode(
                asns and AsIdentifiers.load(asns.value, strict=True),
                blocks and AddressBlocks.load(blocks.value, strict=True),
            )

    @property
    def key_id(self) -> bytes | None:
        return _key_id(self._extensions.get(ExtensionOID.SUBJECT_KEY_IDENTIFIER))

    @property
    def issuer_key_id(self) -> bytes | None:
        return _key_id(self._extensions.get(ExtensionOID.AUTHORITY_KEY_IDENTIFIER))

    @property
    def is_self_issued(self) -> bool:
        return self.issuer_key_id in (None, self.key_id) and self.issuer == self.subject

    @property
    def issuer_uri(self) -> str:
        return self._access(ExtensionOID.AUTHORITY_INFORMATION_ACCESS, CA_ISSUERS)

    @property
    def crl_uri(self) -> str:
        points = self._extensions.get(ExtensionOID.CRL_DISTRIBUTION_POINTS, ())
        return _rsync(points[0].full_name or ()) if len(points) == 1 else ""

    def published(self, what: x509.ObjectIdentifier) -> str:
        """Returns the rsync URI of the subject's `REPOSITORY` or `MANIFEST`, or else ""."""
        return self._access(ExtensionOID.SUBJECT_INFORMATION_ACCESS, what)

    def check_profile(self, role: Role) -> None:
        """Raises `CheckFailed` unless the certificate fits the RPKI's profile for this role."""
        for holds, fault in self._rules(role):
            require(holds, Check.PROFILE, f"{self.name} cannot be {role.value}: {fault}")

    def _rules(self, role: Role) -> Iterable[tuple[object, str]]:
        """Yields each rule's result, with the message to give if that is false."""
        found = self._extensions
        key = self.key
        is_ca = role is not Role.SIGNER
        yield self.x509.version is x509.Version.v3 and self.serial > 0, "its version or serial"
        yield (
            isinstance(key, rsa.RSAPublicKey)
            and (key.key_size, key.public_numbers().e) == (KEY_BITS, KEY_EXPONENT),
            "its key is not RSA-2048",
        )
        yield (
            self.x509.signature_algorithm_oid == SignatureAlgorithmOID.RSA_WITH_SHA256,
            "it is not signed with RSA and SHA-256",
        )
        for extension in self.x509.extensions:
            name = extension.oid.dotted_string
            yield extension.critical == (extension.oid in _CRITICAL), f"{name} is wrongly critical"
        constraints = x509.BasicConstraints(ca=True, path_length=None) if is_ca else None
        yield found.get(ExtensionOID.BASIC_CONSTRAINTS) == constraints, "its basic constraints"
        yield found.get(ExtensionOID.KEY_USAGE) == role.key_usage, "its key usage"
        yield ExtensionOID.EXTENDED_KEY_USAGE not in found, "it has an extended key usage"
        yield (
            self.key_id == x509.SubjectKeyIdentifier.from_public_key(key).digest,
            "its key identifier is not its key's",
        )
        policies = found.get(ExtensionOID.CERTIFICATE_POLICIES, ())
        yield [p.policy_identifier for p in policies] == [POLICY], "its policy is not the RPKI's"
        if role is Role.ANCHOR:
            yield self.is_self_issued and not (self.issuer_uri or self.crl_uri), "it has an issuer"
        else:
            yield self.issuer_key_id, "it does not name its issuer's key"
            yield self.issuer_uri and self.crl_uri, "it has no rsync URI for its issuer or its CRL"
        if is_ca:
            yield self.published(REPOSITORY) and self.published(MANIFEST), "it has no repository"
        else:
            yield ExtensionOID.SUBJECT_INFORMATION_ACCESS not in found, "it has an SIA"
        yield self.resources, "it has no resources"
        yield role is Role.CA or not self.resources.inherits, "it inherits resources"

    def _access(self, extension: x509.ObjectIdentifier, method: x509.ObjectIdentifier) -> str:
        entries = self._extensions.get(extension, ())
        return _rsync(entry.access_location for entry in entries if entry.access_method == method)


def _key_id(extension: Any) -> bytes | None:
    return extension.key_identifier if extension else None


def _rsync(names: Iterable[x509.GeneralName]) -> str:
    uris = (name.value for name in names if isinstance(name, x509.UniformResourceIdentifier))
    return next((uri for uri in uris if uri.startswith("rsync://")), "")
