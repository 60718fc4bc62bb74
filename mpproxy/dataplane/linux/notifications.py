"""Says when to look at the kernel's state again: soon after it changes, and now and then anyway."""

import socket
import time
from contextlib import ExitStack

_NETLINK_NETFILTER = 12
_NFTABLES = 1 << 6  # The group NFNLGRP_NFTABLES. The usual iptables is built on nftables too.
# The RTMGRP groups for links, tc, and the addresses and routes of IPv4 and of IPv6.
_NETWORK = 0x1 | 0x8 | 0x10 | 0x40 | 0x100 | 0x400
_RTM_NEWTCLASS = 40  # We cause these ourselves, with each change of a link's rate.
_HEADER_BYTES = 16
_MOST_MESSAGES = 256  # In one poll.
_POLL_S = 0.1
_SHORTEST_GAP_S = 0.4  # Others may change routes or rules without pause.
_LONGEST_GAP_S = 30.0


class CheckSchedule:
    """Makes a check due every `longest_gap_s`, and after each message on the netlink socket."""

    def __init__(self, longest_gap_s: float, netlink: socket.socket | None = None) -> None:
        self._netlink = netlink
        self._longest_gap_s = longest_gap_s
        self._checked_s = self._polled_s = time.monotonic()
        self._is_wanted = True

    def hasten(self) -> None:
        """Makes the next check due soon."""
        self._is_wanted = True

    def is_due(self) -> bool:
        """Returns True once for each check. It is cheap enough to call from a packet loop."""
        now_s = time.monotonic()
        if now_s - self._polled_s < _POLL_S:
            return False
        self._polled_s = now_s
        self._read_messages()
        if now_s - self._checked_s < (_SHORTEST_GAP_S if self._is_wanted else self._longest_gap_s):
            return False
        self._checked_s = now_s
        self._is_wanted = False
        return True

    def _read_messages(self) -> None:
        if not self._netlink:
            return
        for _ in range(_MOST_MESSAGES):
            try:
                kind = memoryview(self._netlink.recv(_HEADER_BYTES))[4:6].cast("H")[0]
            except BlockingIOError:
                return
            except OSError:  # The buffer has overflowed, so anything may have happened.
                kind = 0
            if kind != _RTM_NEWTCLASS:
                self.hasten()


def on_network_changes(stack: ExitStack) -> CheckSchedule:
    """Follows devices, addresses, routes, qdiscs and tc filters."""
    return _subscribed(stack, socket.NETLINK_ROUTE, _NETWORK)


def on_nftables_changes(stack: ExitStack) -> CheckSchedule:
    return _subscribed(stack, _NETLINK_NETFILTER, _NFTABLES)


def polling() -> CheckSchedule:
    """For what the kernel does not announce: legacy iptables, IP sets and files."""
    return CheckSchedule(1.0)


def _subscribed(stack: ExitStack, protocol: int, groups: int) -> CheckSchedule:
    kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
    try:
        netlink = stack.enter_context(socket.socket(socket.AF_NETLINK, kind, protocol))
        netlink.bind((0, groups))
    except OSError:
        return polling()
    return CheckSchedule(_LONGEST_GAP_S, netlink)
