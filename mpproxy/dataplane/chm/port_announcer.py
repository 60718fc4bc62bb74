"""Runs the CHM's port rotation: saves its state, and announces the ports to filters and mboxes."""

import secrets
import socket
from contextlib import ExitStack, suppress
from ipaddress import ip_address

import structlog

from mpproxy.config.schema.chm import Filtering
from mpproxy.config.values import parse_address
from mpproxy.core.base.keys import PortPair, TunnelKeys
from mpproxy.core.base.units import SECOND
from mpproxy.core.tunnel.decap import TunnelDecap
from mpproxy.core.tunnel.port_announcements import ANNOUNCEMENT
from mpproxy.core.tunnel.port_rotation import Phase, PortRotation, RotationState, Schedule
from mpproxy.core.wire import ip
from mpproxy.dataplane.loop import route_to
from mpproxy.dataplane.port_store import read_state, write_state
from mpproxy.runtime.alarms import Alarm
from mpproxy.system.errors import SetupError

_ALIVE_NS = 2 * SECOND  # A rotation does not wait for an mbox that has been silent for this long.
_FIRST_CHECK_NS, _CHECK_GAP_NS = 5 * SECOND, SECOND // 2  # Of the check for silent filters.

_log = structlog.get_logger()


class PortAnnouncer:
    """Does the I/O for a `PortRotation`. The constructor raises `SetupError`."""

    def __init__(self, stack: ExitStack, settings: Filtering, keys: TunnelKeys) -> None:
        self._keys = keys
        self._path = settings.state_file
        self._points = {parse_address(point.host).packed: point for point in settings.points}
        self._disk_alarm = Alarm("state_file")
        self._filter_alarms = {key: Alarm(f"filter {point}") for key, point in self._points.items()}
        saved = read_state(self._path, keys.filter)
        self._state = saved or RotationState()
        if saved:  # A full disk must not keep a CHM that has run before from starting.
            self.save()
        else:
            write_state(self._path, keys.filter, self._state)
        schedule = Schedule(self._points.keys(), settings.rotate, settings.overlap)
        self.rotation = PortRotation(
            keys.filter, schedule, self._state, lambda: secrets.randbits(64)
        )
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        # One socket for each IP version, keyed by the length of an address.
        self._sockets = {
            width: stack.enter_context(
                socket.socket(socket.AF_INET if width == 4 else socket.AF_INET6, kind)
            )
            for width in set(map(len, self._points))
        }
        self._logged_leaks = 0
        self._check_due_ns = 0

    def tick(self, decap: TunnelDecap, now_ns: int) -> bool:
        """Advances the rotation, and returns whether its state has changed.

        After a change, the caller must save the state and open the new ports before it calls
        `announce`.
        """
        rotation = self.rotation
        rotation.unix_offset_ns = decap.unix_offset_ns
        alive = (
            return_path.outer
            for return_path in decap.mboxes.values()
            if now_ns - return_path.heard_ns < _ALIVE_NS
        )
        rotation.tick(now_ns, [PortPair(o.destination_port, o.source_port) for o in alive if o])
        before = self._state
        self._state = rotation.state
        if self._state != before and self._state.phase is Phase.CLOSING:
            self._log_rotation()
        return self._state != before

    def announce(self, decap: TunnelDecap, now_ns: int) -> None:
        """Sends the announcements that are due. Those for mboxes go into `decap.outbox`."""
        if self.rotation.should_announce(now_ns):
            self._announce_to_filters(now_ns)
            self._announce_to_mboxes(decap, now_ns)
        if now_ns >= self._check_due_ns:
            self._check_filters(now_ns)

    def save(self) -> None:
        """Writes the state to disk. A failure is only reported.

        After a restart with an old state, the CHM announces those ports, and running filters
        follow.
        """
        try:
            write_state(self._path, self._keys.filter, self._state)
        except SetupError as error:
            self._disk_alarm.trigger("the ports in use are not saved", cause=str(error))
        else:
            self._disk_alarm.clear("the ports in use are saved again")

    @property
    def is_unsaved(self) -> bool:
        return self._disk_alarm.is_on

    def _log_rotation(self) -> None:
        if self.rotation.leaks > self._logged_leaks:
            self._logged_leaks = self.rotation.leaks
            _log.warning("the tunnel's ports were stolen, and have moved")
        else:
            _log.info("the tunnel's ports have moved")

    def _announce_to_filters(self, now_ns: int) -> None:
        for address, point in self._points.items():
            announcement = self.rotation.announcement(address, now_ns)
            with suppress(OSError):  # If sends keep failing, the filter is logged as silent.
                self._sockets[len(address)].sendto(
                    announcement.encode(ANNOUNCEMENT, self._keys.filter.announcement),
                    (point.host, point.port),
                )

    def _announce_to_mboxes(self, decap: TunnelDecap, now_ns: int) -> None:
        """Queues an announcement for each mbox, on the fixed ports and on those it last used.

        An mbox that has restarted may listen only on the fixed ports. A running mbox may be behind
        a stateful firewall, which admits only the flow in use.
        """
        fixed = self._keys.fixed_ports
        for address, return_path in decap.mboxes.items():
            if not (
                source := return_path.outer.source
                if return_path.outer
                else self._source_for(address)
            ):
                continue
            announcement = self.rotation.announcement(address, now_ns)
            payload = announcement.encode(ANNOUNCEMENT, self._keys.announcement)
            flows = {ip.Flow(source, address, ip.UDP, fixed.chm, fixed.mbox), return_path.outer}
            decap.outbox += [ip.udp_packet(flow, payload) for flow in flows if flow]

    def _source_for(self, mbox: bytes) -> bytes | None:
        """Returns our source address toward an mbox that has not been heard, if one is known."""
        if (address := self.rotation.own_address) and len(address) == len(mbox):
            return address
        with suppress(OSError):
            return route_to(ip_address(mbox))[0].packed
        return None

    def _check_filters(self, now_ns: int) -> None:
        """Reports each filter that has stopped sending receipts."""
        is_first = not self._check_due_ns  # No filter has had time to answer yet.
        self._check_due_ns = now_ns + (_FIRST_CHECK_NS if is_first else _CHECK_GAP_NS)
        silent = set(() if is_first else self.rotation.silent_filters(now_ns))
        for address, alarm in self._filter_alarms.items():
            point = str(self._points[address])
            if address in silent:
                alarm.trigger(
                    "a filter is silent, so the tunnel's ports cannot move",
                    about=point,
                    point=point,
                    remedy="check that `mpproxy filter` runs there, and what it logs",
                )
            else:
                alarm.clear("a filter answers again", point=point)
