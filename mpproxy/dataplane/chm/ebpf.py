"""The CHM's engine with its packet step in the kernel."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from enum import IntEnum

from pyroute2 import IPRoute

from mpproxy.config.schema.chm import ChmConfig
from mpproxy.core.base.addresses import Address
from mpproxy.core.base.keys import TunnelKeys
from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.link.capability import BODY_BYTES, Capability
from mpproxy.core.tunnel.feedback import VerifiedSource
from mpproxy.dataplane.bpf import devices, hooks, layout, programs
from mpproxy.dataplane.bpf.layout import NUMBER, Event, place
from mpproxy.dataplane.chm.engine import ChmEngine
from mpproxy.dataplane.engine_state import EngineState
from mpproxy.dataplane.linux.nfqueue import Nfqueue
from mpproxy.dataplane.loop import unix_offset_ns

_KEPT = "return_paths", "flows", "unverif_flows"
_FLOWS, _SEEN, _CUT = 1 << 17, 1 << 17, 256
_MOST_OWN_ADDRESSES = 1024  # The firewall drops direct hits on any others.
_MOST_SIGNS = 16  # In one turn. It takes fewer to move the ports.
_SURVEY_GAP_NS = 2 * SECOND


class _ChmRole(IntEnum):
    MBOX = 0
    ORIGIN = 1
    LOCAL = 2
    SERVICE = 3


class ChmMaps:
    """Loads the CHM's programs, and fills in what its configuration fixes."""

    def __init__(self, config: ChmConfig, *, is_trial: bool = False) -> None:
        """Raises `Unsupported`. A trial touches no other run's maps."""
        self.mboxes = mboxes = list(dict.fromkeys(config.mboxes))
        gate = {endpoint.port for endpoint in config.gate.endpoints} if config.gate else set()
        places = {place(_ChmRole.MBOX, mbox.packed): number for number, mbox in enumerate(mboxes)}
        for service in config.protect:
            is_gates = service.name == "tcp" and service.port in gate
            places[place(_ChmRole.SERVICE, b"", service.protocol, service.port)] = is_gates
        flows = _FLOWS if len(mboxes) > 1 else 1
        sizes = dict.fromkeys(("return_paths", "batches"), len(mboxes)) | {
            "flows": flows,
            "unverif_flows": flows,
            "places": len(places) + 2 * len(config.origins) + _MOST_OWN_ADDRESSES,
            "seen": _SEEN,
            "dropped_frags": _CUT,
            "ciphers": programs.PURPOSES,
        }
        fingerprint = None if is_trial else programs.fingerprint_of("chm", sizes, _KEPT, mboxes)
        self.loaded, own = programs.load("chm", sizes, layout.ChmSettings, _KEPT, fingerprint)
        keys, self.settings = TunnelKeys(config.key_file.value), own
        programs.install_keys(self.loaded, 0, keys)
        own.max_age_ns, own.mboxes, own.key_id = config.max_age, len(mboxes), keys.key_id
        self.places, self.return_paths = (
            self.loaded.map("places"),
            self.loaded.map("return_paths").array(layout.ReturnPathEntry),
        )
        for key, value in places.items():
            self.places.put(key, NUMBER.pack(value))
        for return_path in self.return_paths:
            return_path.mtu = return_path.mtu or 1500
        self._machine = programs.Entries(self.places)

    def have_addresses(self, own: Sequence[Address], origins: Mapping[Address, int]) -> None:
        """Each origin is given with the device that leads to it."""
        local = {
            place(_ChmRole.LOCAL, each.packed): 0 for each in (*own[:_MOST_OWN_ADDRESSES], *origins)
        }
        self._machine.become(
            local | {place(_ChmRole.ORIGIN, o.packed): d for o, d in origins.items()}
        )

    def flush(self, mbox: int) -> None:
        self.loaded.program("chm_flush").run(NUMBER.pack(mbox).ljust(64, b"\0"))


class EbpfChm(ChmEngine):
    _name, _turn_ns = "ebpf", 4 * MS

    def __init__(
        self, maps: ChmMaps, stack: ExitStack, config: ChmConfig, state: EngineState
    ) -> None:
        self._maps = maps
        super().__init__(stack, config, state)

    def _take_packets(self, stack: ExitStack) -> Sequence[Nfqueue]:
        maps = self._maps
        self._netlink = stack.enter_context(IPRoute(groups=0))
        needed = devices.needed(self._netlink, maps.mboxes)
        self._hooks = hooks.Hooks(maps.loaded, "chm", needed, with_xdp=self._config.xdp)
        self._reader = programs.Reader(maps.loaded, 1, self._on_event)
        maps.settings.run, maps.settings.unix_offset_ns = self._run, unix_offset_ns()
        self._open()
        stack.callback(hooks.detach_all, self._netlink, "chm")
        self._survey(time.monotonic_ns())
        return ()

    def _apply_rules(self) -> None:
        self._open()
        super()._apply_rules()

    def _open(self) -> None:
        own, self._ports = self._maps.settings, self._open_ports()
        own.open_ports[:] = layout.port_words(self._ports)
        self._signs = list(own.signs)

    def _between_packets(self, now_ns: int) -> int:
        maps, decap = self._maps, self._decap
        maps.settings.unix_offset_ns = decap.unix_offset_ns = unix_offset_ns()
        for number, own in enumerate(maps.return_paths):
            if 0 < own.due_ns <= now_ns:
                maps.flush(number)
            if own.has_returned:
                decap.returning.add(maps.mboxes[number].packed)
            self._follow(number)
        self._reader.drain()
        self._count_signs(now_ns)
        if len(decap.returning) != self._returning:
            self._apply_rules()
        if now_ns >= self._survey_due_ns:
            before = self._covered
            self._survey(now_ns)
            if self._covered != before:
                self._apply_rules()
        return super()._between_packets(now_ns)

    def _follow(self, number: int) -> None:
        return_path, own = self._decap.return_paths[number], self._maps.return_paths[number]
        if outer := layout.read_flow(own.outer):
            return_path.outer, return_path.heard_ns = outer, own.heard_ns

    def _count_signs(self, now_ns: int) -> None:
        before, self._signs = self._signs, list(self._maps.settings.signs)
        if before != self._signs and self._announcer:
            for ports, new, old in zip(self._ports, self._signs, before, strict=False):
                for _ in range(min(new - old, _MOST_SIGNS)):
                    self._announcer.rotation.suspect(ports, now_ns)

    def _publish(self, now_ns: int) -> None:
        self._decap.refused.update(self._reader.counts(0))
        for return_path, own in zip(self._decap.return_paths, self._maps.return_paths, strict=True):
            return_path.delivered_bytes = own.delivered_bytes
        super()._publish(now_ns)

    def _survey(self, now_ns: int) -> None:
        """Follows the machine's routes, addresses and devices."""
        netlink, maps, self._survey_due_ns = self._netlink, self._maps, now_ns + _SURVEY_GAP_NS
        for mbox, own in zip(maps.mboxes, maps.return_paths, strict=True):
            layout.write(own.hop, devices.next_hop(netlink, mbox))
        addresses = devices.addresses(netlink)
        routes = {origin: devices.route_to(netlink, origin) for origin in self._config.origins}
        maps.have_addresses(
            list(addresses),
            {o: return_path[0] if return_path else 0 for o, return_path in routes.items()},
        )
        wanted = {*addresses.values(), *devices.needed(netlink, maps.mboxes)}
        self._covered = self._hooks.cover(netlink, devices.ethernet(netlink, wanted))

    def _on_event(self, kind: Event, number: int, numbers: list[int], data: bytes) -> None:
        decap, now_ns = self._decap, time.monotonic_ns()
        if not (return_path := decap.return_paths[number]).outer:
            self._follow(number)
        if kind == Event.BATCH:
            decap.outbox.append(return_path.packet_around(data, numbers[0], decap.time_s(now_ns)))
        elif kind == Event.AT_GATE:
            source = data[-4:] if numbers[0] == 4 else data[BODY_BYTES:]
            decap.report_verified(
                return_path, VerifiedSource(Capability.decode(data), source), now_ns
            )
        elif kind == Event.PUNT:
            decap.tell_mtu(data, numbers[0], now_ns)
        elif kind == Event.STRAY:
            decap.notice_wrong_key(data, now_ns)
        else:
            decap.receive(data, now_ns)
