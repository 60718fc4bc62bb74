"""Chooses between the eBPF and NFQUEUE engines, and decides when a reload restarts the engine."""

import socket
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import TypeVar

import structlog
from pyroute2 import IPRoute

from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.base.addresses import Address
from mpproxy.dataplane.bpf import devices
from mpproxy.dataplane.bpf.libbpf import Unsupported, close_objects
from mpproxy.dataplane.chm.ebpf import ChmMaps, EbpfChm
from mpproxy.dataplane.chm.engine import ChmEngine
from mpproxy.dataplane.chm.nfqueue import NfqueueChm
from mpproxy.dataplane.engine_state import EngineState
from mpproxy.dataplane.linux.ssh_guard import refuse_ssh_ports
from mpproxy.dataplane.loop import acquire_engine_lock
from mpproxy.dataplane.mbox.ebpf import EbpfMbox
from mpproxy.dataplane.mbox.ebpf_maps import MboxMaps
from mpproxy.dataplane.mbox.engine import MboxEngine
from mpproxy.dataplane.mbox.link import route_to_chm
from mpproxy.dataplane.mbox.nfqueue import NfqueueMbox
from mpproxy.dataplane.mbox.passthrough import usable_ports
from mpproxy.system.errors import SetupError

_Maps = TypeVar("_Maps")

_log = structlog.get_logger()


class MboxDataplane:
    """The supervisor's handle on an mbox's engine. `maps` is None if the engine is NFQUEUE.

    It is made before the fork. With eBPF, the sender table is in BPF maps, and the workers must
    inherit their mappings.
    """

    def __init__(self, config: MboxConfig) -> None:
        self._config = config
        self.maps = _choose_engine("mbox", config.engine, _chms(config), partial(MboxMaps, config))

    def engine(self, stack: ExitStack, state: EngineState, channel: socket.socket) -> MboxEngine:
        """Sets up the engine in its own process. `channel` leads to the row allocator."""
        make = partial(EbpfMbox, self.maps) if self.maps else NfqueueMbox
        return make(stack, self._config, state, channel)

    def prepare(self, config: MboxConfig) -> Callable[[], bool]:
        """Checks a reloaded configuration, and changes nothing yet. Raises `SetupError`.

        Returns a function that commits the change, and that returns whether the engine must
        restart.
        """
        maps = self.maps
        close_objects(but=maps.loaded if maps else None)  # What a failed reload has left.
        needs_restart = _mbox_restart_settings(config) != _mbox_restart_settings(self._config)
        if needs_restart:  # Refuse the reload now if the new engine would fail to start.
            usable_ports(config)
            for chm in _chms(config):
                route_to_chm(chm)
        if needs_restart and maps:
            try:
                maps = _load_if_ethernet(_chms(config), partial(MboxMaps, config, maps))
            except Unsupported as error:
                raise SetupError(
                    f"eBPF cannot run so, and NFQUEUE needs a restart: {error}"
                ) from None

        def commit() -> bool:
            if maps:
                close_objects(but=maps.loaded)
                maps.update_fingerprint(config)
            self._config = config
            self.maps = maps
            return needs_restart

        return commit


class ChmDataplane:
    """The supervisor's handle on a CHM's engine. It has the methods of `MboxDataplane`."""

    maps = None  # Only the engine's own process loads the CHM's eBPF programs.

    def __init__(self, config: ChmConfig) -> None:
        self._config = config

    def engine(self, stack: ExitStack, state: EngineState, channel: socket.socket) -> ChmEngine:
        """Chooses eBPF or NFQUEUE, and sets up the engine in its own process."""
        config = self._config
        maps = _choose_engine("chm", config.engine, config.mboxes, partial(ChmMaps, config))
        return (partial(EbpfChm, maps) if maps else NfqueueChm)(stack, config, state)

    def prepare(self, config: ChmConfig) -> Callable[[], bool]:
        """Checks a reloaded configuration. See `MboxDataplane.prepare`."""
        refuse_ssh_ports({s.port for s in config.protect if s.name == "tcp"}, "protect")
        if config.engine != self._config.engine:
            raise SetupError("another engine needs a restart")

        def commit() -> bool:
            before = self._config
            self._config = config
            return _chm_restart_settings(config) != _chm_restart_settings(before)

        return commit


def _chms(config: MboxConfig) -> list[Address]:
    return [site.chm for site in config.sites if site.tunnel]


def _mbox_restart_settings(config: MboxConfig) -> object:
    """Returns the settings that an mbox's engine cannot change without a restart."""
    return {
        number: (
            site.host,
            site.tunnel,
            site.link_settings(),
            site.upstreams,
            site.passthrough,
            site.passthrough and (site.redirect.lifetime, config.has_strong_proof(site)),
        )
        for number, site in config.numbered.items()
        if site.tunnel
    }


def _chm_restart_settings(config: ChmConfig) -> object:
    """Returns the settings that a CHM's engine cannot change without a restart."""
    top_level = {name: value for name, value in config if name not in ("log", "admin", "gate")}
    sites = gate.numbered.items() if (gate := config.gate) else ()
    return top_level, [
        (n, s.redirect.lifetime, gate and gate.has_strong_proof(s)) for n, s in sites
    ]


def _load_if_ethernet(peers: Iterable[Address], load: Callable[[], _Maps]) -> _Maps:
    """Calls `load`. Raises `Unsupported` first if a needed device is not Ethernet."""
    with IPRoute(groups=0) as netlink:
        devices.require_ethernet(netlink, devices.in_use(netlink, peers))
    return load()


def _choose_engine(
    role: str, wanted: str, peers: Iterable[Address], load: Callable[[], _Maps]
) -> _Maps | None:
    """Returns the loaded eBPF maps, or None to use NFQUEUE. `wanted` is the `engine` setting."""
    with ExitStack() as stack:
        # Without the lock, we might take over the maps of an engine that is still running.
        acquire_engine_lock(stack, role)
        if wanted == "nfqueue":
            return None
        try:
            maps = _load_if_ethernet(peers, load)
        except Unsupported as error:
            if wanted == "ebpf":
                raise SetupError(f"the eBPF engine cannot run: {error}") from None
            _log.info("the engine is NFQUEUE, since eBPF cannot run", cause=str(error))
            return None
    _log.info("the engine is eBPF")
    return maps
