"""Delivers a decapsulated packet to the CHM's network stack through a TUN device.

This is for the packets that an NFQUEUE verdict cannot carry. See `nfqueue.may_replace`.
"""

import errno
import fcntl
import os
import struct
from contextlib import ExitStack
from pathlib import Path

import structlog
from pyroute2 import IPRoute, NetlinkError

from mpproxy.runtime.alarms import Alarm
from mpproxy.system.throttle import Throttle

DEVICE = "mpproxy-in"

_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
# RFC 7600's dummy address. Reverse-path filtering drops packets from a device with no address.
_DUMMY_ADDRESS = "192.0.0.8"


class Tun:
    """The device is created when a packet needs it, and disappears when this process ends."""

    def __init__(self, stack: ExitStack) -> None:
        self._descriptor: int | None = None
        self._opens = Throttle(1.0)
        self._alarm = Alarm("TUN device")
        stack.callback(self._close)

    def deliver(self, packet: bytes) -> None:
        if self._descriptor is None and self._opens.allows():
            self._open()
        try:
            if self._descriptor is not None:
                os.write(self._descriptor, packet)
        except OSError as error:
            if error.errno in (errno.EIO, errno.EBADFD):  # It is down, or has been deleted.
                self._report(error)
                self._close()

    def _close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None

    def _report(self, error: Exception) -> None:
        self._alarm.trigger(
            "IPv6, and whatever comes by an IPv6 tunnel, is being dropped",
            is_vital=True,
            cause=str(error),
            remedy=f"let the CHM open /dev/net/tun, and leave its device {DEVICE} alone",
        )

    def _open(self) -> None:
        try:
            self._descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            request = struct.pack("16sH22x", DEVICE.encode(), _IFF_TUN | _IFF_NO_PI)
            fcntl.ioctl(self._descriptor, _TUNSETIFF, request)
            with IPRoute(groups=0) as netlink:
                (index,) = netlink.link_lookup(ifname=DEVICE)
                netlink.addr("add", index=index, address=_DUMMY_ADDRESS, prefixlen=32, scope=254)
                netlink.link("set", index=index, state="up")
        except (OSError, NetlinkError) as error:
            self._report(error)
            self._close()
            return
        self._alarm.clear(f"{DEVICE} is restored")
        try:  # Use loose reverse-path filtering, since no route to a client uses this device.
            Path(f"/proc/sys/net/ipv4/conf/{DEVICE}/rp_filter").write_text("2")
        except OSError:
            structlog.get_logger().warning(
                "a strict reverse-path filter would drop IPv4 that comes by an IPv6 tunnel",
                remedy=f"sysctl net.ipv4.conf.{DEVICE}.rp_filter=2",
            )
