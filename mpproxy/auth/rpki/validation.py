"""Validates a certificate's chain up to a trust anchor."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Protocol

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import rsa

from mpproxy.auth.refusals import Check, CheckFailed, reading, require
from mpproxy.auth.rpki.certificates import ResourceCertificate, Role
from mpproxy.auth.rpki.checklists import Checklist, open_checklist
from mpproxy.auth.rpki.locators import Locator
from mpproxy.auth.rpki.resources import Resources

_MOST_LINKS = 12  # The longest chain, as in rpki-client.


class Repository(Protocol):
    """The files that the operator's own RPKI validator has fetched. We validate them again."""

    def get(self, uri: str) -> bytes | None: ...

    def anchors(self, locator: Locator) -> Iterable[bytes]:
        """Yields the files that may be this locator's trust anchor."""


class Validator:
    """Validates as of the time `now`. It caches valid CAs and CRLs, so it must be short-lived."""

    def __init__(self, locators: Sequence[Locator], repository: Repository, now: datetime) -> None:
        self._repository = repository
        self._now = now
        self._anchors: dict[bytes | None, ResourceCertificate] = {}
        self._issuers: dict[str, ResourceCertificate] = {}
        self._held: dict[ResourceCertificate, Resources] = {}
        self._crls: dict[tuple[str, ResourceCertificate], x509.CertificateRevocationList] = {}
        self._trusted = {locator.key_info for locator in locators}
        for locator in locators:
            self._find_anchor(locator)

    def checklist(self, der: bytes, *, is_stored: bool = False) -> Checklist:
        """Returns the checklist if it and its whole chain are valid. Raises `CheckFailed`.

        One that `is_stored` need not be strict DER, since an earlier release may have accepted it.
        """
        checklist = open_checklist(der, is_strict=not is_stored)
        self._resources(checklist.signer, Role.SIGNER, _MOST_LINKS)
        return checklist

    def authority(self, certificate: ResourceCertificate) -> Resources:
        """Validates a CA or an anchor, and returns its resources, including inherited ones."""
        return self._resources(certificate, Role.CA, _MOST_LINKS)

    def _find_anchor(self, locator: Locator) -> None:
        for der in self._repository.anchors(locator):
            with suppress(CheckFailed):
                anchor = ResourceCertificate(der, f"the anchor {locator.uris[0]}")
                if anchor.key_info == locator.key_info and anchor.is_self_issued:
                    self._anchors[anchor.key_id] = anchor
                    return

    def _resources(
        self, certificate: ResourceCertificate, role: Role, links_left: int
    ) -> Resources:
        """Validates a certificate and its issuers, and returns the resources that it holds."""
        if held := self._held.get(certificate):
            return held
        name = certificate.name
        if role is Role.CA and certificate.is_self_issued:
            is_trusted = certificate.key_info in self._trusted
            require(is_trusted, Check.ANCHOR, f"{name} ends the chain, and no TAL has its key")
            self._check_link(certificate, Role.ANCHOR, certificate)
            held = certificate.resources
        else:
            certificate.check_profile(role)
            require(links_left, Check.CHAIN, "the chain is too long, or is a loop")
            issuer = self._issuer(certificate)
            issuers = self._resources(issuer, Role.CA, links_left - 1)
            self._check_link(certificate, role, issuer)
            is_listed = self._crl(
                certificate.crl_uri, issuer
            ).get_revoked_certificate_by_serial_number
            require(is_listed(certificate.serial) is None, Check.REVOKED, f"{name} is revoked")
            beyond = certificate.resources.outside(issuers)
            require(not beyond, Check.RESOURCES, f"{name} has more than its issuer: {beyond}")
            held = certificate.resources.inheriting(issuers)
        if role is Role.CA:
            self._held[certificate] = held
        return held

    def _issuer(self, certificate: ResourceCertificate) -> ResourceCertificate:
        uri = certificate.issuer_uri
        if known := self._anchors.get(certificate.issuer_key_id) or self._issuers.get(uri):
            return known
        if (der := self._repository.get(uri)) is None:
            raise CheckFailed(Check.CHAIN, f"the cache lacks the issuer {uri}")
        return self._issuers.setdefault(uri, ResourceCertificate(der, uri))

    def _check_link(
        self, certificate: ResourceCertificate, role: Role, issuer: ResourceCertificate
    ) -> None:
        """Checks a certificate's issuer name, signature and dates."""
        name = certificate.name
        (first, last) = certificate.dates
        if role is Role.ANCHOR:
            certificate.check_profile(role)
        is_named = certificate.issuer == issuer.subject
        is_named &= certificate.issuer_key_id in (None, issuer.key_id)
        require(is_named, Check.CHAIN, f"{name} was not issued by {issuer.name}")
        try:
            certificate.x509.verify_directly_issued_by(issuer.x509)
        except (InvalidSignature, ValueError):
            raise CheckFailed(Check.SIGNATURE, f"the signature on {name} is wrong") from None
        require(first <= self._now, Check.DATES, f"{name} is not valid before {first}")
        require(self._now <= last, Check.DATES, f"{name} expired at {last}")

    def _crl(self, uri: str, issuer: ResourceCertificate) -> x509.CertificateRevocationList:
        if (uri, issuer) in self._crls:
            return self._crls[uri, issuer]
        if (der := self._repository.get(uri)) is None:
            raise CheckFailed(Check.CRL, f"the cache lacks {uri}")
        assert isinstance(issuer.key, rsa.RSAPublicKey)  # `check_profile` has ensured it.
        with reading(uri):
            crl = x509.load_der_x509_crl(der)
            is_issuers = crl.issuer == issuer.subject and crl.is_signature_valid(issuer.key)
            require(is_issuers, Check.CRL, f"{uri} is not signed by {issuer.name}")
            # A critical extension could make it a delta, or a list of only some certificates.
            is_whole = not any(extension.critical for extension in crl.extensions)
            is_sha256 = crl.signature_algorithm_oid == x509.SignatureAlgorithmOID.RSA_WITH_SHA256
            require(is_whole and is_sha256, Check.CRL, f"{uri} does not fit the RPKI's profile")
            first, last = crl.last_update_utc, crl.next_update_utc
        require(first <= self._now, Check.CRL, f"{uri} is not valid before {first}")
        require(last and self._now <= last, Check.CRL, f"{uri} has been stale since {last}")
        self._crls[uri, issuer] = crl
        return crl
