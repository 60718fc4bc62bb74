"""Finds the sender that an mbox would have seen for a logged request. No I/O."""

import re
from functools import lru_cache
from ipaddress import ip_address
from socket import AF_INET, AF_INET6, inet_pton

from mpproxy.access_logs.formats import BadLine
from mpproxy.core.base.network_list import NetworkList
from mpproxy.core.senders.identity import PrefixLengths, Sender

_WITH_PORT = re.compile(r"\[([^]]+)\](?::\d+)?|([0-9.]+):\d+")
_IPV4_MAPPED = bytes(10) + b"\xff\xff"
_LONGEST_ADDRESS = 80  # With brackets, a zone and a port. A longer text is not cached.
_MOST_HOPS = 16


class LoggedClients:
    """Follows the rules of `http.client_address`, on a log's text.

    `ipaddress` would take longer than all the rest of a line's work, so this uses `inet_pton`.
    """

    def __init__(self, prefix_lengths: PrefixLengths, trusted: NetworkList) -> None:
        self._prefix_lengths = prefix_lengths
        self._trusted = trusted
        self._cached = lru_cache(4096)(self._sender_at)

    def is_proxy(self, address: str) -> bool:
        """Whether this is a trusted proxy. Raises `BadLine` if it is no address."""
        return self.sender(address, "") is None

    def sender(self, address: str, forwarded_for: str) -> Sender | None:
        """Returns None for a trusted proxy that names no client. Raises `BadLine`."""
        if sender := self._cached(address[:_LONGEST_ADDRESS]):
            return sender
        for hop in reversed(forwarded_for.rsplit(",", _MOST_HOPS)):
            try:
                if sender := self._cached(hop.strip()[:_LONGEST_ADDRESS]):
                    return sender
            except BadLine:
                break
        return None

    def _sender_at(self, text: str) -> Sender | None:
        if ":" in text and (match := _WITH_PORT.fullmatch(text)):
            text = match[1] or match[2]
        try:
            packed = inet_pton(AF_INET6 if ":" in text else AF_INET, text.partition("%")[0])
        except (OSError, ValueError):
            raise BadLine("its client is not an IP address") from None
        packed = packed.removeprefix(_IPV4_MAPPED)
        if self._trusted and ip_address(packed) in self._trusted:
            return None
        return self._prefix_lengths.sender_at(packed)
