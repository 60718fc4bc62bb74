"""Makes resource certificates, CRLs and signed checklists."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime

from asn1crypto import algos, cms
from asn1crypto import x509 as asn1_x509
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding

from mpproxy.auth.rpki import certificates as profile
from mpproxy.auth.rpki.checklists import CONTENT_TYPE, Content
from mpproxy.auth.rpki.delegations import encode
from mpproxy.auth.rpki.der import OCTET_STRING, SEQUENCE, SET, TAGGED_0, encoded
from mpproxy.auth.rpki.resources import Resources

Dates = tuple[datetime, datetime]
#: Each extension, with whether it is critical.
Extensions = list[tuple[x509.ExtensionType, bool]]

_Uri = x509.UniformResourceIdentifier
# SHA-256 with no parameters. The library would add a NULL, which rpki-client refuses in a
# checklist.
_SHA256 = bytes.fromhex("300b0609608648016503040201")


@dataclass(frozen=True)
class Authority:
    """An RPKI certificate authority, with its private key."""

    key: rsa.RSAPrivateKey
    name: x509.Name
    uri: str  # Where its certificate is published.
    crl_uri: str  # Where its CRL is published.

    def certify(self, key: rsa.RSAPublicKey, extensions: Extensions, dates: Dates) -> bytes:
        """Returns a certificate for `key`, in DER."""
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(self.name, name_for(key), key, serial, *dates)
        for extension, is_critical in extensions:
            builder = builder.add_extension(extension, is_critical)
        return builder.sign(self.key, hashes.SHA256()).public_bytes(Encoding.DER)

    def crl(self, serials: Iterable[int], number: int, dates: Dates) -> bytes:
        """Returns a CRL that revokes these serial numbers, in DER."""
        revoked = [x509.RevokedCertificateBuilder(serial, dates[0]).build() for serial in serials]
        return (
            x509.CertificateRevocationListBuilder(self.name, *dates, [], revoked)
            .add_extension(self._key_id, critical=False)
            .add_extension(x509.CRLNumber(number), critical=False)
            .sign(self.key, hashes.SHA256())
            .public_bytes(Encoding.DER)
        )

    def extensions_for(
        self, key: rsa.RSAPublicKey, resources: Resources, manifest_uri: str | None = None
    ) -> Extensions:
        """Returns the extensions of a certificate for `key`.

        With `manifest_uri` the certificate is a CA's, and a trust anchor's if `key` is also the
        authority's own. Without `manifest_uri` it is a checklist signer's.
        """
        role = profile.Role.CA if manifest_uri else profile.Role.SIGNER
        extensions: Extensions = [
            (x509.SubjectKeyIdentifier.from_public_key(key), False),
            (role.key_usage, True),
            (x509.CertificatePolicies([x509.PolicyInformation(profile.POLICY, None)]), True),
        ]
        for oid, value in zip(
            (profile.AS_NUMBERS, profile.ADDRESSES), encode(resources), strict=True
        ):
            if value is not None:
                extensions.append((x509.UnrecognizedExtension(oid, value.dump()), True))
        if key != self.key.public_key():
            issuer = x509.AccessDescription(profile.CA_ISSUERS, _Uri(self.uri))
            crl = x509.DistributionPoint([_Uri(self.crl_uri)], None, None, None)
            extensions += [
                (self._key_id, False),
                (x509.AuthorityInformationAccess([issuer]), False),
                (x509.CRLDistributionPoints([crl]), False),
            ]
        if manifest_uri:
            places = [
                x509.AccessDescription(profile.REPOSITORY, _Uri(folder_of(manifest_uri))),
                x509.AccessDescription(profile.MANIFEST, _Uri(manifest_uri)),
            ]
            extensions += [
                (x509.BasicConstraints(ca=True, path_length=None), True),
                (x509.SubjectInformationAccess(places), False),
            ]
        return extensions

    def sign(self, files: Mapping[str, bytes], resources: Resources, dates: Dates) -> bytes:
        """Returns a checklist of these files in DER, signed with a new single-use key."""
        key = new_key()
        extensions = self.extensions_for(key.public_key(), resources)
        certificate = self.certify(key.public_key(), extensions, dates)
        return wrap(content(files, resources).dump(), certificate, key, dates[0])

    @property
    def _key_id(self) -> x509.AuthorityKeyIdentifier:
        return x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())


def new_key() -> rsa.RSAPrivateKey:
    return rsa.generate_private_key(profile.KEY_EXPONENT, profile.KEY_BITS)


def name_for(key: rsa.RSAPublicKey) -> x509.Name:
    """Returns a subject name made from the key's hash, as a PrintableString.

    An RPKI name is not meant to identify its subject.
    """
    digits = x509.SubjectKeyIdentifier.from_public_key(key).digest.hex()
    name = asn1_x509.Name.build({"common_name": digits}, use_printable=True)
    return x509.Name.from_bytes(name.dump())


def folder_of(uri: str) -> str:
    return uri[: uri.rfind("/") + 1]


def content(files: Mapping[str, bytes], resources: Resources) -> Content:
    """Returns the unsigned content of a checklist of these files."""
    asns, addresses = encode(resources)
    entries = [{"name": name, "hash": hashlib.sha256(files[name]).digest()} for name in files]
    block = {"asns": asns, "addresses": addresses}
    algorithm = algos.DigestAlgorithm.load(_SHA256)
    return Content({"resources": block, "algorithm": algorithm, "entries": entries})


def wrap(payload: bytes, certificate: bytes, key: rsa.RSAPrivateKey, now: datetime) -> bytes:
    """Signs a checklist's encoded content, and returns the CMS object (RFC 6488) in DER."""
    attributes = cms.CMSAttributes(
        [
            {"type": "content_type", "values": [CONTENT_TYPE]},
            {"type": "signing_time", "values": [cms.Time({"utc_time": now})]},
            {"type": "message_digest", "values": [hashlib.sha256(payload).digest()]},
        ]
    ).contents
    key_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key()).digest
    signature = key.sign(encoded(SET, attributes), padding.PKCS1v15(), hashes.SHA256())
    version = cms.CMSVersion("v3").dump()
    signer = encoded(
        SEQUENCE,
        version,
        cms.SignerIdentifier({"subject_key_identifier": key_id}).dump(),
        _SHA256,
        encoded(TAGGED_0, attributes),
        algos.SignedDigestAlgorithm({"algorithm": "rsassa_pkcs1v15"}).dump(),
        encoded(OCTET_STRING, signature),
    )
    signed_data = encoded(
        SEQUENCE,
        version,
        encoded(SET, _SHA256),
        _typed(CONTENT_TYPE, encoded(OCTET_STRING, payload)),
        encoded(TAGGED_0, certificate),
        encoded(SET, signer),
    )
    return _typed("signed_data", signed_data)


def _typed(content_type: str, value: bytes) -> bytes:
    """Returns a ContentInfo, or an EncapsulatedContentInfo, which has the same shape."""
    return encoded(SEQUENCE, cms.ContentType(content_type).dump(), encoded(TAGGED_0, value))
