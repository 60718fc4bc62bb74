"""An RPKI CA in files: the operator's own, or one that is made for development."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from mpproxy.auth.base64url import b64url_encode
from mpproxy.auth.refusals import reading
from mpproxy.auth.rpki.certificates import MANIFEST, ResourceCertificate
from mpproxy.auth.rpki.issuing import Authority, Dates, folder_of, name_for, new_key
from mpproxy.auth.rpki.locators import Locator
from mpproxy.auth.rpki.resources import Resources
from mpproxy.pki.dev_ca import private_key_pem
from mpproxy.pki.rpki_cache import USUAL_CACHE, RpkiCache
from mpproxy.system.atomic_write import create, replace

FOLDER = Path("certs/rpki")
TAL = "development.tal"
EVERYTHING = Resources.parse(["AS1-4294967295", "0.0.0.0/0", "::/0"])

_REPOSITORY = "rsync://rpki.test/repository"
_LIFETIME = timedelta(days=3650)
_SKEW = timedelta(hours=1)  # Validity starts this long ago, to allow for clock skew.


def from_now(lifetime: timedelta) -> Dates:
    """Returns the start and the end of a validity period that lasts `lifetime` from now."""
    now = datetime.now(UTC).replace(microsecond=0)
    return now - _SKEW, now + lifetime


def read_certificate(data: bytes, name: str) -> ResourceCertificate:
    """Parses a certificate in DER or PEM. `name` is what errors call it."""
    if b"-----BEGIN" in data[:4096]:
        with reading(name):
            data = x509.load_pem_x509_certificate(data).public_bytes(serialization.Encoding.DER)
    return ResourceCertificate(data, name)


def open_authority(
    cert_file: Path,
    key_file: Path,
    uri: str | None = None,
    crl_uri: str | None = None,
    cache: Path | None = None,
) -> tuple[Authority, ResourceCertificate]:
    """Loads a CA from its certificate and its key. Raises ValueError or `CheckFailed`.

    `uri` and `crl_uri` are where the certificate and the CA's CRL are published. By default the
    certificate is looked for in `cache` or the usual caches, and the CRL has the same base name as
    the manifest, as is the RPKI's custom.
    """
    certificate = read_certificate(cert_file.read_bytes(), str(cert_file))
    data = key_file.read_bytes()
    is_pem = b"-----BEGIN" in data
    load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
    try:
        key = load(data, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise ValueError(f"{key_file} is not a private key with no passphrase") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.key:
        raise ValueError(f"{key_file} is not the key of {cert_file}")
    if not (manifest := certificate.published(MANIFEST)):
        raise ValueError(f"{cert_file} is not an RPKI CA's certificate")
    # The file may lie beside a development cache, or be inside a cache itself.
    usual = cert_file.parent / "cache", FOLDER / "cache", USUAL_CACHE, *cert_file.resolve().parents
    if not (uri := uri or _published_uri(certificate, cert_file.stem, [cache] if cache else usual)):
        raise ValueError(
            f"cannot tell where {cert_file} is published; give its rsync:// URI as --cert-uri, "
            "or as --cache the folder of an RPKI validator that has it"
        )
    crl_uri = crl_uri or manifest.removesuffix(".mft") + ".crl"
    return Authority(key, certificate.subject, uri, crl_uri), certificate


def _published_uri(
    certificate: ResourceCertificate, file_stem: str, caches: Iterable[Path]
) -> str | None:
    """A certificate names its issuer's CRL, which is in the same folder, but not its own file."""
    if not (folder := folder_of(certificate.crl_uri)):
        return None
    for cache in caches:
        if uri := RpkiCache(cache).uri_of(certificate.key_info, folder):
            return uri
    # A file that is named after the key's identifier has the name that its issuer gave it.
    key_id = certificate.key_id or b""
    is_issuers = file_stem in (key_id.hex(), key_id.hex().upper(), b64url_encode(key_id).decode())
    return f"{folder}{file_stem}.cer" if is_issuers else None


def write_development(folder: Path, resources: Resources) -> None:
    """Writes a trust anchor, a CA under it that holds `resources`, and a validator's cache.

    Raises ValueError if the folder is not empty.
    """
    if folder.exists() and any(folder.iterdir()):
        raise ValueError(f"{folder} is not empty; remove it, or choose another folder")
    anchor, ca = _authority("ta", "ta.cer"), _authority("ca", "ta/ca.cer")
    dates = from_now(_LIFETIME)
    cache = RpkiCache(folder / "cache")
    files: dict[Path | None, bytes] = {}
    for subject, held in ((anchor, EVERYTHING | resources), (ca, resources)):
        key = subject.key.public_key()
        manifest = subject.crl_uri.replace(".crl", ".mft")
        extensions = anchor.extensions_for(key, held, manifest)
        files[cache.path(subject.uri)] = anchor.certify(key, extensions, dates)
        files[cache.path(subject.crl_uri)] = subject.crl((), 1, dates)
    anchor_der = files[cache.path(anchor.uri)]
    files[folder / "cache/ta" / Path(TAL).stem / "ta.cer"] = anchor_der
    files[folder / "ca.cer"] = files[cache.path(ca.uri)]
    files[folder / TAL] = str(
        Locator((anchor.uri,), ResourceCertificate(anchor_der, "").key_info)
    ).encode()
    for path, content in files.items():
        assert path
        path.parent.mkdir(parents=True, exist_ok=True)
        create(path, content, 0o644)
    for name, authority in (("ta.key", anchor), ("ca.key", ca)):
        create(folder / name, private_key_pem(authority.key), 0o600)


def revoke(folder: Path, certificate: ResourceCertificate) -> Path:
    """Adds a certificate to the development CA's CRL. Returns the CRL's path. Raises ValueError."""
    ca, ca_certificate = open_authority(folder / "ca.cer", folder / "ca.key")
    if certificate.issuer_key_id != ca_certificate.key_id:
        raise ValueError(f"the CA in {folder} did not issue it")
    if not (path := RpkiCache(folder / "cache").path(ca.crl_uri)):
        raise ValueError(f"{folder} is not from `mpproxy rpki init`")
    crl = x509.load_der_x509_crl(path.read_bytes())
    serials = {certificate.serial, *(entry.serial_number for entry in crl)}
    number = crl.extensions.get_extension_for_class(x509.CRLNumber).value.crl_number
    replace(path, ca.crl(sorted(serials), number + 1, from_now(_LIFETIME)), 0o644)
    return path


def _authority(name: str, place: str) -> Authority:
    key = new_key()
    uri, crl_uri = f"{_REPOSITORY}/{place}", f"{_REPOSITORY}/{name}/{name}.crl"
    return Authority(key, name_for(key.public_key()), uri, crl_uri)
