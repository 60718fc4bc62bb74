"""The certificates that the mbox shows: chosen by name, and read again when their files change."""

import ssl
from collections.abc import Sequence

from mpproxy.config.schema.tls import CertificateFiles
from mpproxy.pki.certificates import covering, load_certificate, server_context
from mpproxy.system.watched_file import WatchedFile


class CertificateStore:
    """Made before the fork, so that every worker can resume a session that another began."""

    def __init__(self, files: Sequence[CertificateFiles] = ()) -> None:
        self.context = server_context()
        self.context.sni_callback = self._choose
        self.load(files)

    def load(self, files: Sequence[CertificateFiles]) -> None:
        self._certificates = [WatchedFile(load_certificate, f.cert_file, f.key_file) for f in files]
        self._index()

    def refresh(self) -> None:
        if sum(certificate.refresh() for certificate in self._certificates):
            self._index()

    def _index(self) -> None:
        self._by_name = {
            name: certificate.value.context
            for certificate in reversed(self._certificates)
            for name in certificate.value.names
        }

    def covers(self, host: str) -> bool:
        return bool(covering(self._by_name, host))

    def _choose(self, session: ssl.SSLObject | ssl.SSLSocket, host: str | None, _: object) -> None:
        if name := covering(self._by_name, (host or "").lower().removesuffix(".")):
            session.context = self._by_name[name]
        elif self._certificates:
            session.context = self._certificates[0].value.context
