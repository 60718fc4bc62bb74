"""What every worker starts from. It is made once, before they are forked."""

import os

from mpproxy.config.mbox import MboxConfig
from mpproxy.core.shared import Shared
from mpproxy.front.contexts.credentials import watch_credentials
from mpproxy.front.identities import Identities
from mpproxy.front.multipath import Roll
from mpproxy.front.pseudonyms import Pseudonyms
from mpproxy.front.registry_desk import RegistryDesk
from mpproxy.front.source_as import Directory


class Common:
    def __init__(self, config: MboxConfig, shared: Shared) -> None:
        self.config, self.shared = config, shared
        self.identities = Identities(config.tls.certificates) if config.tls else None
        self.pseudonyms = [Pseudonyms(site, config.secrets) for site in config.sites]
        self.middles, self.ends = watch_credentials(config)
        self.roll = Roll(list(config.multipath.mboxes) if config.multipath else [])
        self.directory = Directory() if config.source_as else None
        self.registry_desk = RegistryDesk() if config.source_as else None
        self.bells = [os.eventfd(0, os.EFD_NONBLOCK) for _ in range(config.workers)]

    def poke(self, worker: int) -> None:
        os.eventfd_write(self.bells[worker], 1)

    def refresh(self) -> None:
        """Takes up the files that have changed."""
        for part in (
            self.identities,
            *self.pseudonyms,
            *self.middles.values(),
            *self.ends.values(),
        ):
            if part:
                part.refresh()
