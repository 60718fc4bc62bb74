"""Shared memory that tells workers which AS's proxy covers an address, and its sealing key."""

from functools import lru_cache
from ipaddress import ip_address
from typing import NamedTuple

from mpproxy.auth.seals import SealingKey
from mpproxy.config.base import Reachable
from mpproxy.config.values import Origin
from mpproxy.core.base.memory import Memory, Process
from mpproxy.core.base.prefix_map import PrefixMap, PrefixTable
from mpproxy.http.client_address import ClientInfo
from mpproxy.state.shared_value import MB, SharedValue, json_codec

_MOST_BYTES = 32 * MB  # Several times what a full registry takes. Untouched pages cost nothing.


class RegisteredProxy(NamedTuple):
    """What a worker needs to know of one AS's proxy."""

    name: str  # Its AS number and key. Tokens are bound to the name, so they end if either changes.
    place: Reachable  # The URLs at which clients reach it.


class Coverage(NamedTuple):
    """The proxies whose registrations are in force, and the prefixes that each covers."""

    proxies: list[RegisteredProxy]
    prefixes: PrefixMap[int]  # The index of each prefix's proxy.


#: Each proxy's key, by its name. A proxy that is down has None, and one that is yet to be tried has
#: no entry.
SealingKeys = dict[str, SealingKey | None]


class AsProxyTable:
    """The registrar writes the coverage and the keys, and workers read them."""

    def __init__(self, memory: Memory) -> None:
        writer = Process.REGISTRAR
        nothing = Coverage([], PrefixMap(()))
        codec = json_codec(_PlainCoverage, _to_plain, _from_plain)
        self.coverage = SharedValue(memory, "AS proxies", writer, codec, nothing, _MOST_BYTES)
        self.keys: SharedValue[SealingKeys] = SharedValue(
            memory, "sealing keys", writer, json_codec(SealingKeys), {}, _MOST_BYTES
        )
        self._cached_from = nothing
        self._cached = lru_cache(4096)(self._look_up)

    def proxy_for(self, client: ClientInfo) -> RegisteredProxy | None:
        """Returns the proxy with the longest prefix that covers the client, if there is one."""
        if (coverage := self.coverage.read()) is not self._cached_from:
            self._cached_from = coverage
            self._cached.cache_clear()
        return self._cached(client.packed)

    def _look_up(self, packed: bytes) -> RegisteredProxy | None:
        proxies, prefixes = self._cached_from
        index = prefixes.get(ip_address(packed))
        return None if index is None else proxies[index]


_PlainCoverage = tuple[list[tuple[str, list[Origin], list[Origin]]], list[PrefixTable[int]]]


def _to_plain(coverage: Coverage) -> _PlainCoverage:
    proxies = [(name, place.url, place.ipv6_url) for name, place in coverage.proxies]
    return proxies, coverage.prefixes.tables()


def _from_plain(plain: _PlainCoverage) -> Coverage:
    proxies = [
        RegisteredProxy(name, Reachable.model_construct(url=url, ipv6_url=ipv6_url))
        for name, url, ipv6_url in plain[0]
    ]
    return Coverage(proxies, PrefixMap.from_tables(plain[1]))
