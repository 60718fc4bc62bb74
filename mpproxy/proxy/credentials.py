"""The certificates, keys and lists that workers read from files, and read again on a change."""

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.senders.blocklist import Blocklist
from mpproxy.gate.pseudonyms import Pseudonyms
from mpproxy.net.certificate_store import CertificateStore
from mpproxy.proxy.mctls_credentials import watch_credentials
from mpproxy.state.shared_value import SharedValue


class Credentials:
    """The supervisor loads these before it forks, so a new worker starts from files that were good.

    The dictionaries are by site number.
    """

    def __init__(self, config: MboxConfig, blocklist: SharedValue[Blocklist]) -> None:
        self._blocklist = blocklist
        self.certificates = CertificateStore() if config.tls else None
        self.apply_config(config)

    def apply_config(self, config: MboxConfig) -> None:
        """Raises ValueError if a file has gone bad, and then nothing has changed."""
        pseudonyms = {
            number: Pseudonyms(site, config.secrets, self._blocklist)
            for number, site in config.numbered.items()
        }
        middleboxes, endpoints = watch_credentials(config)
        if self.certificates and config.tls:
            self.certificates.load(config.tls.certificates)
        self.pseudonyms = pseudonyms
        self.middleboxes = middleboxes  # For the mcTLS sites for which we are the mbox.
        self.endpoints = endpoints  # For those for which we are the victim's end.

    def refresh(self) -> None:
        """Reads the files that have changed."""
        if self.certificates:
            self.certificates.refresh()
        for by_site in (self.pseudonyms, self.middleboxes, self.endpoints):
            for part in by_site.values():
                part.refresh()
