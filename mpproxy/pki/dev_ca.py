"""Makes a certificate authority and certificates for development."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from mpproxy.system.atomic_write import create, replace

_AUTHORITY = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "mpproxy development CA")])
_SITE = x509.Name([x509.NameAttribute(NameOID.ORGANIZATION_NAME, "mpproxy development")])
_AUTHORITY_DAYS = 3650
_SITE_DAYS = 365
_SIGNS_CERTIFICATES = x509.KeyUsage(
    digital_signature=False,
    content_commitment=False,
    key_encipherment=False,
    data_encipherment=False,
    key_agreement=False,
    key_cert_sign=True,
    crl_sign=True,
    encipher_only=False,
    decipher_only=False,
)
_PEM = serialization.Encoding.PEM


def write_certificate(folder: Path, hosts: list[str]) -> tuple[Path, Path, Path]:
    """Issues a certificate for `hosts`, and returns the paths of the CA, certificate and key.

    The CA is made on the first call and reused afterwards. Raises ValueError rather than overwrite
    a file that the development CA did not issue.
    """
    folder.mkdir(parents=True, exist_ok=True)
    ca_file, cert_file, key_file = (
        folder / name for name in ("ca.crt", f"{hosts[0]}.crt", f"{hosts[0]}.key")
    )
    if (cert_file.exists() or key_file.exists()) and not _is_ours(cert_file):
        raise ValueError(f"{cert_file} or its key is not from this command; choose another folder")
    ca_key = _authority(ca_file)
    key = ec.generate_private_key(ec.SECP256R1())
    names = [name for host in hosts for name in _names(host)]
    certificate = (
        _builder(_SITE, key, ca_key, _SITE_DAYS)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .sign(ca_key, hashes.SHA256())
    )
    replace(cert_file, certificate.public_bytes(_PEM).decode(), 0o644)
    replace(key_file, private_key_pem(key), 0o600)
    return ca_file, cert_file, key_file


def _authority(ca_file: Path) -> ec.EllipticCurvePrivateKey:
    """Returns the CA's private key, and first creates the CA if it does not exist."""
    key_file = ca_file.with_suffix(".key")
    if not (ca_file.exists() or key_file.exists()):
        key = ec.generate_private_key(ec.SECP256R1())
        certificate = (
            _builder(_AUTHORITY, key, key, _AUTHORITY_DAYS)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_SIGNS_CERTIFICATES, critical=True)
            .sign(key, hashes.SHA256())
        )
        create(key_file, private_key_pem(key), 0o600)
        create(ca_file, certificate.public_bytes(_PEM).decode(), 0o644)
    if not (_is_ours(ca_file) and key_file.exists()):
        raise ValueError(f"{ca_file} and its key are not this command's; choose another folder")
    loaded = serialization.load_pem_private_key(key_file.read_bytes(), None)
    if not isinstance(loaded, ec.EllipticCurvePrivateKey):
        raise ValueError(f"{key_file} is not this command's; choose another folder")
    return loaded


def _builder(
    subject: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    ca_key: ec.EllipticCurvePrivateKey,
    days: int,
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    public = key.public_key()
    issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key())
    return (
        x509.CertificateBuilder(_AUTHORITY, subject, public, x509.random_serial_number())
        .not_valid_before(now - timedelta(hours=1))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(issuer, critical=False)
    )


def _names(host: str) -> list[x509.GeneralName]:
    try:
        return [x509.IPAddress(ip_address(host))]
    except ValueError:
        return [x509.DNSName(host), x509.DNSName(f"*.{host}")]


def _is_ours(path: Path) -> bool:
    """Whether the file holds a certificate whose issuer has the development CA's name."""
    try:
        return x509.load_pem_x509_certificate(path.read_bytes()).issuer == _AUTHORITY
    except (FileNotFoundError, ValueError):
        return False


def private_key_pem(key: PrivateKeyTypes) -> str:
    """Returns the key as unencrypted PKCS #8 PEM."""
    form = serialization.PrivateFormat.PKCS8
    bare = serialization.NoEncryption()
    return key.private_bytes(_PEM, form, bare).decode()
