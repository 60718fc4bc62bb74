"""Reports a daemon's state to systemd, as sd_notify(3) describes."""

import os
import socket
import time
from contextlib import suppress

from mpproxy.system.throttle import Throttle

_pings = Throttle(1.0)


def notify(state: str) -> None:
    """Sends a state such as "READY" to systemd. Does nothing when not run by systemd."""
    if not (address := os.environ.get("NOTIFY_SOCKET", "")).startswith(("/", "@")):
        return
    message = f"{state}=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}"
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        name = "\0" + address[1:] if address.startswith("@") else address
        sock.sendto(message.encode(), socket.MSG_DONTWAIT, name)


def ping_watchdog() -> None:
    """Tells systemd that the main loop still turns, if the unit has `WatchdogSec`."""
    if _pings.allows() and "WATCHDOG_USEC" in os.environ:
        notify("WATCHDOG")
