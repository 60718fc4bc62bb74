"""The server's TLS certificates: chosen by SNI, and read again when their files change."""

import ssl
from collections.abc import Sequence

from mpproxy.config.schema.tls import CertificateFiles
from mpproxy.pki.certificates import covering, load_certificate, server_context
from mpproxy.system.watched_file import WatchedFile


class CertificateStore:
    """Holds the listeners' TLS context, and switches each handshake to the right certificate.

    The store is made before the fork, so that every worker can resume a TLS session that another
    began. The first certificate is the default for names that none covers.
    """

    def __init__(self, files: Sequence[CertificateFiles] = ()) -> None:
        self.context = server_context()
        self.context.sni_callback = self._choose
        self.load(files)

    def load(self, files: Sequence[CertificateFiles]) -> None:
        """Replaces all the certificates."""
        self._certificates = [WatchedFile(load_certificate, f.cert_file, f.key_file) for f in files]
        self._index()

    def refresh(self) -> None:
        """Reads again the certificates whose files have changed."""
        if sum(certificate.refresh() for certificate in self._certificates):
            self._index()

    def _index(self) -> None:
        self._by_name = {
            name: certificate.value.context
            for certificate in reversed(self._certificates)
            for name in certificate.value.names
        }

    def covers(self, host: str) -> bool:
        """Whether any certificate is valid for this host name."""
        return bool(covering(self._by_name, host))

    def _choose(self, session: ssl.SSLObject | ssl.SSLSocket, host: str | None, _: object) -> None:
        if name := covering(self._by_name, (host or "").lower().removesuffix(".")):
            session.context = self._by_name[name]
        elif self._certificates:
            session.context = self._certificates[0].value.context
