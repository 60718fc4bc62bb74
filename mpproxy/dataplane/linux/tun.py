"""Delivers a decapsulated packet to the CHM's network stack through a TUN device.

This is for the packets that an NFQUEUE verdict cannot carry. See `nfqueue.may_replace`.
"""

import fcntl
import os
import struct
from contextlib import ExitStack, suppress
from pathlib import Path

import structlog
from pyroute2 import IPRoute, NetlinkError

DEVICE = "mpproxy-in"

_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
# RFC 7600's dummy address. Reverse-path filtering drops packets from a device with no address.
_DUMMY_ADDRESS = "192.0.0.8"


class Tun:
    """The device is created for the first packet, and disappears when this process ends."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._descriptor: int | None = None

    def deliver(self, packet: bytes) -> None:
        if self._descriptor is None:
            self._descriptor = self._open()
        with suppress(OSError):
            os.write(self._descriptor, packet)

    def _open(self) -> int:
        """Creates the device, and returns its descriptor. On failure, logs and returns -1."""
        try:
            descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            self._stack.callback(os.close, descriptor)
            request = struct.pack("16sH22x", DEVICE.encode(), _IFF_TUN | _IFF_NO_PI)
            fcntl.ioctl(descriptor, _TUNSETIFF, request)
            with IPRoute(groups=0) as netlink:
                (index,) = netlink.link_lookup(ifname=DEVICE)
                netlink.addr("add", index=index, address=_DUMMY_ADDRESS, prefixlen=32, scope=254)
                netlink.link("set", index=index, state="up")
        except (OSError, NetlinkError) as error:
            structlog.get_logger().error(
                "IPv6, and whatever comes by an IPv6 tunnel, is being dropped",
                cause=str(error),
                remedy="let the CHM open /dev/net/tun, and restart it",
            )
            return -1
        try:  # Use loose reverse-path filtering, since no route to a client uses this device.
            Path(f"/proc/sys/net/ipv4/conf/{DEVICE}/rp_filter").write_text("2")
        except OSError:
            structlog.get_logger().warning(
                "a strict reverse-path filter would drop IPv4 that comes by an IPv6 tunnel",
                remedy=f"sysctl net.ipv4.conf.{DEVICE}.rp_filter=2",
            )
        return descriptor
