"""The certificates that the mbox shows: chosen by name, and read again when their files change."""

import ssl
from pathlib import Path

import structlog

from mpproxy.config.certificates import covering, load_certificate, server_context
from mpproxy.config.tls import CertificateFiles

_log = structlog.get_logger()


class Identities:
    """Made before the fork, so that every worker can resume a session that another began."""

    def __init__(self, files: list[CertificateFiles]) -> None:
        self._files = files
        self._stamps = [_stamp(pair) for pair in files]
        self._doubted: set[int] = set()
        self._certificates = [load_certificate(pair.cert_file, pair.key_file) for pair in files]
        self._index()
        self.context = server_context()
        self.context.sni_callback = self._choose

    def refresh(self) -> None:
        """A renewal writes two files, so one bad reading is neither used nor complained of."""
        for number, pair in enumerate(self._files):
            if (stamp := _stamp(pair)) == self._stamps[number]:
                continue
            try:
                self._certificates[number] = load_certificate(pair.cert_file, pair.key_file)
            except ValueError as error:
                if number not in self._doubted:
                    self._doubted.add(number)
                    continue
                _log.error("a changed certificate is no good; the old one stays", cause=str(error))
            else:
                self._index()
                _log.info("certificate renewed", file=str(pair.cert_file))
            self._stamps[number] = stamp
            self._doubted.discard(number)

    def _index(self) -> None:
        self._by_name = {
            name: certificate.context
            for certificate in reversed(self._certificates)
            for name in certificate.names
        }

    def _choose(self, session: ssl.SSLObject | ssl.SSLSocket, host: str | None, _: object) -> None:
        name = covering(self._by_name, (host or "").lower().removesuffix("."))
        session.context = self._by_name[name] if name else self._certificates[0].context


def _stamp(pair: CertificateFiles) -> tuple[object, ...]:
    return _version(pair.cert_file), _version(pair.key_file)


def _version(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()  # Through the links that certbot moves.
    except OSError:
        return None
    return status.st_ino, status.st_ctime_ns, status.st_size
