"""An anchor, two CAs and a checklist, any part of which a test may spoil before they are made."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cache

from asn1crypto import cms
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from mpproxy.auth.rpki import issuing
from mpproxy.auth.rpki.certificates import ResourceCertificate
from mpproxy.auth.rpki.locators import Locator
from mpproxy.auth.rpki.resources import Resources
from mpproxy.auth.rpki.validation import Validator
from mpproxy.pki.rpki_cache import RpkiCache, read_locator

REPOSITORY = "rsync://rpki.test/repository"
FILE = b"the signed file"


@cache
def key(name):
    return issuing.new_key()


def days(first, last):
    now = datetime.now(UTC).replace(microsecond=0)
    return now + timedelta(first), now + timedelta(last)


def held(text):
    return Resources.parse(text.split())


@dataclass
class Part:
    name: str
    issuer: str
    resources: Resources
    dates: tuple = field(default_factory=lambda: days(-1, 30))
    signer: str = ""  # Another key than its issuer's.
    without: tuple = ()  # Extensions.
    extra: tuple = ()
    is_revoked: bool = False
    is_published: bool = True
    crl_dates: tuple = field(default_factory=lambda: days(-1, 1))  # Of the CRL that it issues.
    crl_signer: str = ""
    has_crl: bool = True

    @property
    def uri(self):
        return f"{REPOSITORY}/{self.issuer}/{self.name}.cer"

    def authority(self, signer=""):
        name, crl = issuing.name_for(key(self.name).public_key()), f"{self.name}/{self.name}.crl"
        return _Authority(key(self.name), name, self.uri, f"{REPOSITORY}/{crl}", signer)


@dataclass(frozen=True)
class _Authority(issuing.Authority):
    signer: str

    def forged(self, der, kind):
        """The same object, with another key's signature."""
        if not self.signer:
            return der
        signature = key(self.signer).sign(kind(der), padding.PKCS1v15(), hashes.SHA256())
        return der[: -len(signature)] + signature


class Hierarchy:
    def __init__(self, folder):
        self.folder, self.tal, self.path = folder, folder / "test.tal", folder / "file.sig"
        self.anchor = Part("ta", "ta", held("1-4294967295 0.0.0.0/0 ::/0"))
        self.region = Part("region", "ta", held("64496-64511 192.0.0.0/16 2001:db8::/32"))
        self.ca = Part("ca", "region", held("64500-64501 192.0.2.0/24 2001:db8:1::/48"))
        self.ee = Part("ee", "ca", held("64500 192.0.2.0/25 2001:db8:1::/48"))
        self.claimed = self.ee.resources
        self.trusted = "ta"
        self.change_content, self.change_wrapper = lambda _: None, None

    def publish(self):
        parts = {part.name: part for part in (self.anchor, self.region, self.ca, self.ee)}
        made = {name: self._certify(part, parts[part.issuer]) for name, part in parts.items()}
        for part in (self.anchor, self.region, self.ca):
            revoked = [n for n, p in parts.items() if p.is_revoked and p.issuer == part.name]
            serials = [ResourceCertificate(made[name], name).serial for name in revoked]
            authority = part.authority(part.crl_signer)
            crl = authority.forged(
                authority.crl([7, *serials], 1, part.crl_dates),
                lambda der: x509.load_der_x509_crl(der).tbs_certlist_bytes,
            )
            if part.has_crl:
                self._write(authority.crl_uri, crl)
            if part.is_published:
                self._write(part.uri, made[part.name])
        self._write("rsync://ta/test/ta.cer", made["ta"])
        info = (
            key(self.trusted)
            .public_key()
            .public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
        )
        self.tal.write_text(str(Locator((self.anchor.uri,), info)))
        self.change_content(content := issuing.content({"file.txt": FILE}, self.claimed))
        der = issuing.wrap(content.dump(), made["ee"], key("ee"), days(-1, 0)[0])
        if self.change_wrapper:
            self.change_wrapper((wrapper := cms.ContentInfo.load(der))["content"])
            der = wrapper.dump()
        self.path.write_bytes(der)
        return self

    def validate(self, der=None):
        cache = RpkiCache(self.folder / "cache")
        validator = Validator([read_locator(self.tal)], cache, datetime.now(UTC))
        return validator.checklist(self.path.read_bytes() if der is None else der)

    def _certify(self, part, issuer):
        public, authority = key(part.name).public_key(), issuer.authority(part.signer)
        manifest = None if part is self.ee else f"{REPOSITORY}/{part.name}/{part.name}.mft"
        usual = authority.extensions_for(public, part.resources, manifest)
        extensions = [each for each in usual if not isinstance(each[0], part.without)]
        return authority.forged(
            authority.certify(public, [*extensions, *part.extra], part.dates),
            lambda der: x509.load_der_x509_certificate(der).tbs_certificate_bytes,
        )

    def _write(self, uri, data):
        path = RpkiCache(self.folder / "cache").path(uri)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
