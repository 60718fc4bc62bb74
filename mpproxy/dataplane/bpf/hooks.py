"""Attaches our programs to devices, where they outlive us, and takes only ours off again.

They are classic tc filters, since a BPF link would be detached when its process dies. A later run
recognises them by their preference, and reads two facts from their handles. The ingress handle says
whether we made the clsact qdisc. The egress handle is our XDP program's id, since asking for a
program's name needs CAP_SYS_ADMIN.

So programs may be renamed freely. The preferences and handles must not change, or a new version
would not find what a killed older one left.
"""

import ctypes as c
import errno
import os
import socket
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import structlog
from pyroute2 import NetlinkError

from mpproxy.dataplane.bpf import libbpf
from mpproxy.dataplane.bpf.libbpf import Map, Object, Program, Unsupported, check, library
from mpproxy.runtime.alarms import Alarm
from mpproxy.system.errors import SetupError

_PREFERENCES = {"mbox": 0x4D40, "chm": 0x4D41}  # Before that of the output queues' filter.
_INGRESS, _EGRESS = 1, 2
_PARENTS = 0xFFFFFFF2, 0xFFFFFFF3
_SHARED_QDISC, _OWN_QDISC = 1, 2
_REPLACE = 1
_ONLY_IF_FREE, _IN_DRIVER = 1, 4

_Hook = libbpf.options(device=c.c_int, point=c.c_int, parent=c.c_uint32)
_Filter = libbpf.options(
    program=c.c_int, flags=c.c_uint32, id=c.c_uint32, handle=c.c_uint32, preference=c.c_uint32
)

_log = structlog.get_logger()


class Hooks:
    """Our programs on this machine's devices."""

    def __init__(
        self, netlink: Any, loaded: Object, role: str, needed: Collection[int], *, with_xdp: bool
    ) -> None:
        """The first `cover` raises `SetupError` if it cannot attach to a `needed` device."""
        self._netlink = netlink
        self._needed = needed
        self._loaded = loaded
        self._role = role
        self._with_xdp = with_xdp
        self._is_first_cover = True
        self._has_xdp: dict[int, bool] = {}  # For each device that has the programs.
        self._alarm = Alarm("uncovered device")

    def cover(self, devices: Collection[int]) -> list[str]:
        """Attaches to the new devices, and returns the names of all that have the programs.

        An earlier run's programs are replaced with no gap, or removed if their device is not given.
        """
        names = dict(socket.if_nameindex())
        for device in names.keys() - {*devices} if self._is_first_cover else ():
            _detach(self._netlink, self._role, device)
        troubles = {}
        for device in sorted((names.keys() & {*devices}) - self._has_xdp.keys()):
            try:
                self._attach(device)
            except SetupError as error:
                if self._is_first_cover and device in self._needed:
                    raise
                troubles[device] = str(error)
        self._is_first_cover = False
        if troubles:
            self._alarm.trigger("a device is not covered", cause=" ".join(troubles.values()))
        else:
            self._alarm.clear("every device is covered again")
        self._has_xdp = {device: has for device, has in self._has_xdp.items() if device in names}
        return [names[device] for device in sorted(self._has_xdp)]

    def find_damage(self) -> str:
        names = ", ".join(map(socket.if_indextoname, self._damaged_devices()))
        return names and f"they have been detached from {names}"

    def restore(self) -> None:
        for device in self._damaged_devices():
            self._attach(device)

    def _damaged_devices(self) -> list[int]:
        return [d for d in sorted(self._has_xdp.keys() & _all_devices()) if not self._is_whole(d)]

    def _is_whole(self, device: int) -> bool:
        ingress, egress, xdp = (
            self._loaded.program(f"{self._role}_{name}").id for name in ("ingress", "egress", "xdp")
        )
        found = _find(self._role, device), _query(self._role, device, _EGRESS, xdp)
        return [each and each.id for each in found] == [ingress, egress] and (
            not self._has_xdp[device] or _xdp_id(device) == xdp
        )

    def _attach(self, device: int) -> None:
        try:
            self._attach_programs(device)
        except OSError as error:
            raise SetupError(
                f"cannot attach to {dict(socket.if_nameindex()).get(device)}: {error.strerror}; it "
                "must have no `ingress` qdisc (`clsact` serves in its place)"
            ) from None

    def _attach_programs(self, device: int) -> None:
        lib, role = library(), self._role
        if not (found := _find(role, device)):
            made = lib.bpf_tc_hook_create(c.byref(_Hook(device=device, point=_INGRESS | _EGRESS)))
            check(0 if made == -errno.EEXIST else made)
        xdp = self._loaded.program(f"{role}_xdp")
        earlier = _egress_handles(self._netlink, role, device)
        ownership = found.handle if found else _SHARED_QDISC if made else _OWN_QDISC
        for point, name, handle in (
            (_INGRESS, "ingress", ownership),
            (_EGRESS, "egress", xdp.id),
        ):
            program = self._loaded.program(f"{role}_{name}").descriptor
            place = {"handle": handle, "preference": _PREFERENCES[role]}
            wanted = _Filter(program=program, flags=_REPLACE, **place)
            check(lib.bpf_tc_attach(c.byref(_Hook(device=device, point=point)), c.byref(wanted)))
        is_ours = _xdp_id(device) in {*earlier, xdp.id}
        if self._with_xdp:
            self._attach_xdp(xdp, device, _IN_DRIVER | (0 if is_ours else _ONLY_IF_FREE))
        elif is_ours:
            lib.bpf_xdp_detach(device, _IN_DRIVER, None)
        for handle in earlier - {xdp.id, _xdp_id(device)}:
            _remove(role, device, _EGRESS, handle)
        self._has_xdp[device] = _xdp_id(device) == xdp.id

    def _attach_xdp(self, xdp: Program, device: int, flags: int) -> None:
        if error := -library().bpf_xdp_attach(device, xdp.descriptor, flags, None):
            is_taken = error in (errno.EBUSY, errno.EEXIST)
            _log.info(
                "floods are dropped a little later, since XDP is not to be had",
                device=socket.if_indextoname(device),
                cause="another program has it" if is_taken else os.strerror(error),
            )


def maps_left_by(role: str) -> dict[str, Map]:
    """The maps of a killed run, by name. It needs CAP_SYS_ADMIN. The caller closes them."""
    for device in _all_devices():
        if found := _find(role, device):
            with suppress(OSError):
                program = Program.by_id(found.id)
                maps = {each.name: each for each in program.maps()}
                os.close(program.descriptor)
                return maps
    return {}


def detach_all(netlink: Any, role: str) -> None:
    with suppress(Unsupported):  # With no libbpf, none can have been attached.
        for device in _all_devices():
            _detach(netlink, role, device)


def _detach(netlink: Any, role: str, device: int) -> None:
    if not (found := _find(role, device)):
        return
    if _xdp_id(device) in (handles := _egress_handles(netlink, role, device)):
        library().bpf_xdp_detach(device, _IN_DRIVER, None)
    for handle in handles:
        _remove(role, device, _EGRESS, handle)
    _remove(role, device, _INGRESS, found.handle)
    with suppress(NetlinkError):
        if found.handle == _OWN_QDISC and not any(_filters(netlink, device)):
            netlink.tc("del", "clsact", device)


def _remove(role: str, device: int, point: int, handle: int) -> None:
    ours = _Filter(handle=handle, preference=_PREFERENCES[role])
    library().bpf_tc_detach(c.byref(_Hook(device=device, point=point)), c.byref(ours))


def _egress_handles(netlink: Any, role: str, device: int) -> set[int]:
    filters = netlink.get_filters(device, parent=_PARENTS[1])
    return {each["handle"] for each in filters if each["info"] >> 16 == _PREFERENCES[role]} - {0}


def _filters(netlink: Any, device: int) -> Iterator[object]:
    return (each for parent in _PARENTS for each in netlink.get_filters(device, parent=parent))


def _find(role: str, device: int) -> Any:
    """Returns our ingress filter, or None."""
    return _query(role, device, _INGRESS, _SHARED_QDISC) or _query(
        role, device, _INGRESS, _OWN_QDISC
    )


def _query(role: str, device: int, point: int, handle: int) -> Any:
    found = _Filter(handle=handle, preference=_PREFERENCES[role])
    error = library().bpf_tc_query(c.byref(_Hook(device=device, point=point)), c.byref(found))
    return None if error else found


def _xdp_id(device: int) -> int:
    library().bpf_xdp_query_id(device, _IN_DRIVER, c.byref(number := c.c_uint32()))
    return number.value


def _all_devices() -> set[int]:
    return {index for index, _ in socket.if_nameindex()}
