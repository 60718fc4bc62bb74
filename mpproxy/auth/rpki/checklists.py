"""A signed checklist: its content (RFC 9323) and its wrapper (RFC 6488)."""

import hashlib
import re
from dataclasses import dataclass
from typing import Any, ClassVar

from asn1crypto import algos, cms, core
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from mpproxy.auth.refusals import Check, CheckFailed, reading, require
from mpproxy.auth.rpki.certificates import ResourceCertificate, Role
from mpproxy.auth.rpki.delegations import AddressBlocks, AsIdentifiers, decode
from mpproxy.auth.rpki.der import SEQUENCE, SET, check_encoding, encoded
from mpproxy.auth.rpki.resources import Resources

CONTENT_TYPE = "1.2.840.113549.1.9.16.1.48"
FILE_NAME = re.compile(r"[A-Za-z0-9._-]+")

_Fields = list[tuple[Any, ...]]
_NEEDED_ATTRIBUTES = {"content_type", "message_digest"}
_TIME_ATTRIBUTES = {"signing_time", "1.2.840.113549.1.9.16.2.46"}
_SIGNER = "the checklist's certificate"


class _ResourceBlock(core.Sequence):
    _fields: ClassVar[_Fields] = [
        ("asns", AsIdentifiers, {"explicit": 0, "optional": True}),
        ("addresses", AddressBlocks, {"explicit": 1, "optional": True}),
    ]


class _Entry(core.Sequence):
    _fields: ClassVar[_Fields] = [
        ("name", core.IA5String, {"optional": True}),
        ("hash", core.OctetString),
    ]


class _Entries(core.SequenceOf):
    _child_spec = _Entry


class Content(core.Sequence):
    """The ASN.1 structure of a checklist's content."""

    _fields: ClassVar[_Fields] = [
        ("version", core.Integer, {"explicit": 0, "optional": True}),
        ("resources", _ResourceBlock),
        ("algorithm", algos.DigestAlgorithm),
        ("entries", _Entries),
    ]


@dataclass(frozen=True)
class Checklist:
    """A parsed checklist: the resources that it is signed with, and the hashes of its files."""

    signer: ResourceCertificate
    resources: Resources
    entries: list[tuple[str | None, bytes]]  # Each file's name, if it has one, and its SHA-256.

    def lists(self, file: bytes) -> bool:
        """Whether the checklist has the hash of a file with this content."""
        return hashlib.sha256(file).digest() in (digest for _, digest in self.entries)


def open_checklist(der: bytes, *, is_strict: bool = True) -> Checklist:
    """Parses a checklist, and checks its format, signature and resources, but not its chain."""
    with reading("the checklist"):
        check_encoding(der, is_strict=is_strict)
        signed = _signed_data(der)
        content_type = signed["encap_content_info"]["content_type"].dotted
        require(content_type == CONTENT_TYPE, Check.FORMAT, "the object is not a checklist")
        checklist = _read(signed, is_strict=is_strict)
        checklist.signer.check_profile(Role.SIGNER)
        _check_wrapper(signed, checklist.signer)
    beyond = checklist.resources.outside(checklist.signer.resources)
    require(not beyond, Check.RESOURCES, f"{_SIGNER} does not have {beyond}")
    return checklist


def peek(der: bytes) -> Checklist | ResourceCertificate:
    """Parses a signed object without verifying it. For a non-checklist, returns its certificate."""
    with reading("the object"):
        signed = _signed_data(der)
        is_checklist = signed["encap_content_info"]["content_type"].dotted == CONTENT_TYPE
        return _read(signed, is_strict=False) if is_checklist else _certificate(signed)


def _signed_data(der: bytes) -> cms.SignedData:
    wrapper = cms.ContentInfo.load(der, strict=True)
    require(wrapper["content_type"].native == "signed_data", Check.FORMAT, "it is not signed data")
    return wrapper["content"]


def _certificate(signed: cms.SignedData) -> ResourceCertificate:
    require(len(signed["certificates"]) == 1, Check.FORMAT, "it must hold one certificate")
    choice = signed["certificates"][0]
    require(choice.name == "certificate", Check.FORMAT, "its certificate is not X.509")
    return ResourceCertificate(encoded(SEQUENCE, choice.chosen.contents), _SIGNER)


def _payload(signed: cms.SignedData) -> bytes:
    return bytes(signed["encap_content_info"]["content"])


def _read(signed: cms.SignedData, *, is_strict: bool) -> Checklist:
    check_encoding(payload := _payload(signed), is_strict=is_strict)
    content = Content.load(payload, strict=True)
    require(content["version"].native is None, Check.FORMAT, "the checklist has a version")
    _check_sha256(content["algorithm"])
    parts = (content["resources"][name] for name in ("asns", "addresses"))
    resources = decode(*(None if isinstance(part, core.Void) else part for part in parts))
    require(resources and not resources.inherits, Check.PROFILE, "the checklist lists no resources")
    entries = [(entry["name"].native, entry["hash"].native) for entry in content["entries"]]
    require(entries, Check.FORMAT, "the checklist lists no file")
    for name, digest in entries:
        is_sound = len(digest) == 32 and (name is None or FILE_NAME.fullmatch(name))
        require(is_sound, Check.FORMAT, "the checklist has a bad file name or hash")
    keys = {name or digest for name, digest in entries}
    require(len(keys) == len(entries), Check.FORMAT, "the checklist lists a file twice")
    return Checklist(_certificate(signed), resources, entries)


def _check_wrapper(signed: cms.SignedData, certificate: ResourceCertificate) -> None:
    (algorithm,), (signer,) = signed["digest_algorithms"], signed["signer_infos"]
    _check_sha256(algorithm)
    _check_sha256(signer["digest_algorithm"])
    signed_bytes = encoded(SET, signer["signed_attrs"].contents)  # RFC 5652, section 5.4.
    attributes = {each["type"].native: each["values"] for each in signer["signed_attrs"]}
    for holds, fault in (
        (signed["version"].native == signer["version"].native == "v3", "is not version 3"),
        (isinstance(signed["crls"], core.Void), "holds a CRL"),
        (signer["sid"].native == certificate.key_id, "names another signer than its certificate"),
        (isinstance(signer["unsigned_attrs"], core.Void), "has unsigned attributes"),
        (attributes.keys() - _TIME_ATTRIBUTES == _NEEDED_ATTRIBUTES, "has the wrong attributes"),
        (len(attributes) == len(signer["signed_attrs"]), "repeats an attribute"),
        (all(len(values) == 1 for values in attributes.values()), "repeats an attribute"),
        (
            signer["signature_algorithm"]["algorithm"].native in ("rsassa_pkcs1v15", "sha256_rsa"),
            "is not signed with RSA",
        ),
    ):
        require(holds, Check.FORMAT, f"the checklist's wrapper {fault}")
    is_same_type = attributes["content_type"][0].dotted == CONTENT_TYPE
    require(is_same_type, Check.FORMAT, "what was signed is not a checklist")
    is_intact = attributes["message_digest"][0].native == hashlib.sha256(_payload(signed)).digest()
    require(is_intact, Check.DIGEST, "the checklist's content is not what was signed")
    assert isinstance(certificate.key, rsa.RSAPublicKey)  # `check_profile` has ensured it.
    try:
        certificate.key.verify(
            signer["signature"].native, signed_bytes, padding.PKCS1v15(), hashes.SHA256()
        )
    except InvalidSignature:
        raise CheckFailed(Check.SIGNATURE, "the checklist's signature is wrong") from None


def _check_sha256(algorithm: algos.DigestAlgorithm) -> None:
    is_sha256 = algorithm["algorithm"].native == "sha256" and algorithm["parameters"].native is None
    require(is_sha256, Check.FORMAT, "a digest is not SHA-256")
