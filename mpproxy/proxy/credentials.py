"""What every worker starts from. It is made before they are forked."""

import os
import time

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.gate.multipath import Roll
from mpproxy.gate.pseudonyms import Pseudonyms
from mpproxy.gate.registration_endpoint import RegistryDesk
from mpproxy.gate.source_as import Directory
from mpproxy.net.certificate_store import Identities
from mpproxy.proxy.counters import LastRefusals, Tallies
from mpproxy.proxy.mctls.credentials import watch_credentials
from mpproxy.state.shared import Shared


class Common:
    def __init__(self, config: MboxConfig, shared: Shared) -> None:
        self.shared = shared
        self.identities = Identities() if config.tls else None
        self.roll = Roll(list(config.multipath.mboxes) if config.multipath else [])
        self.directory = Directory() if config.source_as else None
        self.registry_desk = RegistryDesk() if config.source_as else None
        self.bells = [os.eventfd(0, os.EFD_NONBLOCK) for _ in range(config.workers)]
        self.tallies, self.last_refusals = Tallies(config.workers, config.site_room), LastRefusals()
        self.take_up(config)

    def take_up(self, config: MboxConfig) -> None:
        """Raises ValueError if a file has gone bad, and then nothing has changed."""
        pseudonyms = {
            number: Pseudonyms(site, config.secrets, self.shared.blocks)
            for number, site in config.numbered.items()
        }
        credentials = watch_credentials(config)
        if self.identities and config.tls:
            self.identities.show(config.tls.certificates)
        self.config, self.pseudonyms, (self.middles, self.ends) = config, pseudonyms, credentials

    def poke(self, worker: int) -> None:
        os.eventfd_write(self.bells[worker], 1)

    def poke_all(self) -> None:
        for worker in range(len(self.bells)):
            self.poke(worker)

    def refresh(self) -> None:
        """Takes up the files that have changed. Each worker calls it once a second."""
        self.shared.worker_at[0] = time.monotonic()
        if self.identities:
            self.identities.refresh()
        for parts in (self.pseudonyms, self.middles, self.ends):
            for part in parts.values():
                part.refresh()
