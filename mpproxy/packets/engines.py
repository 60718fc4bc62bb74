"""Chooses between the eBPF engine and the NFQUEUE one."""

import secrets
import socket
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import TypeVar

import structlog
from pyroute2 import IPRoute

from mpproxy.config.chm import ChmConfig
from mpproxy.config.mbox import MboxConfig
from mpproxy.core.senders import Address
from mpproxy.core.shared import Shared
from mpproxy.core.table import SenderTable
from mpproxy.packets.chm import ChmEngine
from mpproxy.packets.chm_nfqueue import NfqueueChm
from mpproxy.packets.ebpf import devices
from mpproxy.packets.ebpf.chm import ChmMaps, EbpfChm
from mpproxy.packets.ebpf.libbpf import Unsupported
from mpproxy.packets.ebpf.mbox import EbpfMbox
from mpproxy.packets.ebpf.mbox_maps import MboxMaps
from mpproxy.packets.errors import SetupError
from mpproxy.packets.machine import take_machine
from mpproxy.packets.mbox import MboxEngine
from mpproxy.packets.mbox_nfqueue import NfqueueMbox

_Maps = TypeVar("_Maps")

_log = structlog.get_logger()


class Mbox:
    """Made before the fork, since with eBPF the memory that the workers share is the kernel's."""

    def __init__(self, config: MboxConfig) -> None:
        def load() -> MboxMaps:
            if any(site.tunnel and site.profile == "paper" for site in config.sites):
                raise Unsupported("the paper's profile runs only on NFQUEUE")
            return MboxMaps(config)

        chms = [site.chm for site in config.sites if site.tunnel]
        self._config, self.maps = config, _choose("mbox", config.engine, chms, load)
        salt = self.maps.salt if self.maps else secrets.token_bytes(16)
        self.shared = Shared(config.senders.max, len(config.sites), config.workers, salt, self.maps)

    def engine(self, stack: ExitStack, channel: socket.socket) -> MboxEngine:
        make = partial(EbpfMbox, self.maps) if self.maps else NfqueueMbox
        return make(stack, self._config, self.shared, channel)

    def let_go(self) -> None:
        """In a process that parses strangers' requests, and needs only the shared memory."""
        if self.maps:
            self.maps.loaded.close()


def chm_engine(stack: ExitStack, config: ChmConfig, table: SenderTable | None) -> ChmEngine:
    maps = _choose("chm", config.engine, config.mboxes, partial(ChmMaps, config))
    return EbpfChm(maps, stack, config, table) if maps else NfqueueChm(stack, config, table)


def _choose(
    role: str, wanted: str, peers: Iterable[Address], load: Callable[[], _Maps]
) -> _Maps | None:
    with ExitStack() as stack:
        take_machine(stack, role)  # Or we might take a running engine's maps for a dead one's.
        if wanted == "nfqueue":
            return None
        try:
            netlink = stack.enter_context(IPRoute(groups=0))
            devices.require_ethernet(netlink, devices.needed(netlink, peers))
            maps = load()
        except Unsupported as error:
            if wanted == "ebpf":
                raise SetupError(f"the eBPF engine cannot run: {error}") from None
            _log.info("the engine is NFQUEUE, since eBPF cannot run", cause=str(error))
            return None
    _log.info("the engine is eBPF")
    return maps
