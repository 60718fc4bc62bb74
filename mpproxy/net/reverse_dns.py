"""Finds which domain an address belongs to, by forward-confirmed reverse DNS.

No request waits for a lookup. Until the answer has come, the address belongs to no domain.
"""

import queue
import socket
import threading
import time
from collections.abc import Collection
from ipaddress import ip_address

from mpproxy.core.base.addresses import Address
from mpproxy.core.base.memory import Memory
from mpproxy.state.expiring_table import ExpiringTable
from mpproxy.system.throttle import log_throttled

# A confirmed name is checked again long before it expires, so it outlasts an outage of the DNS.
_CONFIRMED_S, _RECHECK_S = 86400, 3600
_DENIED_S, _UNANSWERED_S = 600, 60  # An address is not looked up again for this long.
_THREADS, _PAUSE_S = 4, 0.1  # So a worker makes at most 40 lookups a second.
_MOST_WAITING = 256
_NAME_BYTES = 112  # Only the end of a name is kept.
_TRY_AGAIN = 2  # The h_errno for a failure that may pass.


class NameTables:
    """The workers' shared cache. Strangers can fill `asked`, but cannot push out a name."""

    def __init__(self, memory: Memory) -> None:
        self.names = ExpiringTable(memory, "confirmed names", 1 << 15, _NAME_BYTES)
        self.asked = ExpiringTable(memory, "addresses looked up", 1 << 16)


class ReverseDns:
    """One worker's lookups. They have their own threads, so they cannot hold up an origin's."""

    def __init__(self, tables: NameTables) -> None:
        #: The domains that some match names. No name outside them is confirmed or kept.
        self.domains: Collection[str] = ()
        self._tables = tables
        self._waiting: queue.Queue[Address] = queue.Queue(_MOST_WAITING)
        self._has_threads = False

    def is_under(self, address: Address, domains: Collection[str], *, may_ask: bool) -> bool:
        """Whether the address is known to have a name under one of these domains."""
        now, tables = time.monotonic(), self._tables
        if may_ask and tables.asked.get(address.packed, now) is None:
            self._ask(address, now)
        name = tables.names.get(address.packed, now)
        return name is not None and _is_under(name.decode(), domains)

    def _ask(self, address: Address, now: float) -> None:
        if not self._has_threads:
            self._has_threads = True
            for _ in range(_THREADS):
                threading.Thread(target=self._look_up_in_turn, daemon=True).start()
        if self._waiting.full():
            remedy = "list the crawlers' published networks in a network_file too"
            log_throttled("too many clients claim to be crawlers to check them all", remedy=remedy)
            return
        self._tables.asked.put(address.packed, now + _UNANSWERED_S)
        self._waiting.put(address)

    def _look_up_in_turn(self) -> None:
        while True:
            address = self._waiting.get()
            if (name := _confirmed_name(address, self.domains)) is not None:
                now, key = time.monotonic(), address.packed
                self._tables.asked.put(key, now + (_RECHECK_S if name else _DENIED_S))
                if name or self._tables.names.get(key, now):
                    until = now + _CONFIRMED_S * bool(name)
                    self._tables.names.put(key, until, name.encode()[-_NAME_BYTES:])
            time.sleep(_PAUSE_S)


def _confirmed_name(address: Address, domains: Collection[str]) -> str | None:
    """Returns the address's name under these domains, "" if it has none, or None for no answer.

    Whoever holds an address writes its reverse name. So the name counts only if it leads back.
    """
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    try:
        name = socket.gethostbyaddr(str(address))[0].lower().removesuffix(".")
        if not (name.isascii() and _is_under(name, domains)):
            return ""
        found = socket.getaddrinfo(name, None, family, socket.SOCK_STREAM)
        return name if any(ip_address(each[4][0]) == address for each in found) else ""
    except socket.herror as error:
        return None if error.errno == _TRY_AGAIN else ""
    except socket.gaierror as error:
        return None if error.errno == socket.EAI_AGAIN else ""
    except (OSError, ValueError):
        return None


def _is_under(name: str, domains: Collection[str]) -> bool:
    return any(f".{name}".endswith(f".{domain}") for domain in domains)
