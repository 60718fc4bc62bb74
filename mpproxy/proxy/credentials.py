"""What every worker starts from. It is made before they are forked."""

import os
import time

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.gate.multipath import PeerLiveness
from mpproxy.gate.pseudonyms import Pseudonyms
from mpproxy.gate.registration_endpoint import RegistrationEndpoint
from mpproxy.gate.source_as import AsProxyTable
from mpproxy.net.certificate_store import CertificateStore
from mpproxy.proxy.counters import LastRefusals, RequestCounters
from mpproxy.proxy.mctls.credentials import watch_credentials
from mpproxy.state.shared import Shared


class Common:
    def __init__(self, config: MboxConfig, shared: Shared) -> None:
        self.shared = shared
        self.certificates = CertificateStore() if config.tls else None
        self.liveness = PeerLiveness(list(config.multipath.mboxes) if config.multipath else [])
        self.directory = AsProxyTable() if config.source_as else None
        self.registration_endpoint = RegistrationEndpoint() if config.source_as else None
        self.bells = [os.eventfd(0, os.EFD_NONBLOCK) for _ in range(config.workers)]
        self.tallies, self.last_refusals = (
            RequestCounters(config.workers, config.site_room),
            LastRefusals(),
        )
        self.apply_config(config)

    def apply_config(self, config: MboxConfig) -> None:
        """Raises ValueError if a file has gone bad, and then nothing has changed."""
        pseudonyms = {
            number: Pseudonyms(site, config.secrets, self.shared.blocks)
            for number, site in config.numbered.items()
        }
        credentials = watch_credentials(config)
        if self.certificates and config.tls:
            self.certificates.show(config.tls.certificates)
        self.config, self.pseudonyms, (self.middles, self.ends) = config, pseudonyms, credentials

    def wake(self, worker: int) -> None:
        os.eventfd_write(self.bells[worker], 1)

    def wake_all(self) -> None:
        for worker in range(len(self.bells)):
            self.wake(worker)

    def refresh(self) -> None:
        """Takes up the files that have changed. Each worker calls it once a second."""
        self.shared.worker_at[0] = time.monotonic()
        if self.certificates:
            self.certificates.refresh()
        for parts in (self.pseudonyms, self.middles, self.ends):
            for part in parts.values():
                part.refresh()
