"""The schema of TLS, toward clients and toward an origin."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Annotated, Self

from pydantic import Field, model_validator

from mpproxy.config.base import Findings, Section
from mpproxy.config.listeners import ListenAddress
from mpproxy.config.values import FilePath, Host, Many, Some, readable_by
from mpproxy.pki.certificates import covering, load_certificate, origin_context


class CertificateFiles(Section):
    cert_file: FilePath
    """A PEM chain, the site's own certificate first. It is read again when it changes."""
    key_file: FilePath
    """Its PEM key, with no passphrase."""

    @model_validator(mode="after")
    def _loads(self) -> Self:
        load_certificate(self.cert_file, self.key_file)
        return self


class Tls(Section):
    listen: Some[ListenAddress]
    """Addresses for HTTPS, like `0.0.0.0:443` or `"[::]:443"`."""
    certificates: Many[CertificateFiles] = Field(default_factory=list)
    """Chosen by the name that the client asks for. The first serves any other name. Only an mbox
    with `contexts` can do without."""

    def files_for(self, host: str) -> CertificateFiles | None:
        for files in self.certificates:
            if covering(load_certificate(files.cert_file, files.key_file).names, host):
                return files
        return None

    def conflicts(self) -> Findings:
        if not self.certificates:
            yield ("tls", "certificates"), "is missing; add it, with a cert_file and a key_file"

    def warnings(self, hosts: Iterable[str]) -> Findings:
        names: set[str] = set()
        for number, files in enumerate(self.certificates):
            certificate = load_certificate(files.cert_file, files.key_file)
            names |= certificate.names
            if certificate.expires < datetime.now(UTC):
                yield ("tls", "certificates", number), "it has expired; renew it"
        if bare := [host for host in hosts if not covering(names, host)]:
            yield (
                ("tls", "certificates"),
                f"none is for {', '.join(bare)}, so HTTPS clients will refuse that; add one",
            )


class OriginTls(Section):
    ca_file: Annotated[FilePath, readable_by(origin_context)] | None = None
    """The authorities that may certify an `https` origin, or the victim's end.
    By default, the system's."""
    name: Host | None = None
    """The name to ask for, and that its certificate must have. By default, the one in its URL."""
