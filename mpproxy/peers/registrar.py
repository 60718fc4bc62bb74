"""The process that validates registrations, connects to their proxies, and tells the workers."""

import asyncio
import socket
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from datetime import UTC, datetime
from typing import TypeVar

import structlog

from mpproxy.auth.refusals import Check, CheckFailed
from mpproxy.config.base import Reachable
from mpproxy.config.schema.registration import MOST_UPLOAD_BYTES, Registration
from mpproxy.config.schema.source_as import SourceAsSettings
from mpproxy.core.base.prefix_map import PrefixMap
from mpproxy.core.base.units import SECOND
from mpproxy.gate.as_proxy_table import AsProxyTable, Coverage, RegisteredProxy
from mpproxy.gate.registration_endpoint import RegistrationEndpoint, outcome
from mpproxy.peers.as_proxy_links import AsProxyLinks
from mpproxy.peers.registry import Registry

_T = TypeVar("_T")
_READ_S = 10.0
_MOST_WAITING = 32
_SWITCH_S = 0.0005
_REST_FACTOR = 3  # So strangers' uploads take a quarter of one CPU at most.

_log = structlog.get_logger()


class Registrar:
    def __init__(
        self, settings: SourceAsSettings, as_proxies: AsProxyTable, endpoint: RegistrationEndpoint
    ) -> None:
        self._settings, self._as_proxies, self._endpoint = settings, as_proxies, endpoint
        self._registry = Registry(settings)

    def run(self, channel: socket.socket, ready: Callable[[], None]) -> None:
        """Runs until it is killed. It has nothing to tidy up."""
        # The registry has a thread to itself. A slow upload must not make proxies seem silent.
        sys.setswitchinterval(_SWITCH_S)
        self._thread, self._waiting = ThreadPoolExecutor(1), 0
        asyncio.run(self._main(ready))

    async def _aside(self, job: Callable[[], _T]) -> _T:
        return await asyncio.wrap_future(self._thread.submit(job))

    async def _main(self, ready: Callable[[], None]) -> None:
        self._links = AsProxyLinks(self._settings, self._as_proxies.keys)
        self._registry.load()
        self._revalidate()
        # Before any worker starts, or a weaker token would pass for a moment.
        await self._publish()
        await asyncio.start_unix_server(self._receive, sock=self._endpoint.listener)
        _log.info("ASes may register", deployment=self._settings.identity.public.hex())
        ready()
        while True:
            await asyncio.sleep(self._settings.revalidate / SECOND)
            if await self._aside(self._revalidate):
                await self._publish()

    def _revalidate(self) -> bool:
        return self._registry.revalidate(datetime.now(UTC))

    async def _receive(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError):
            try:
                await asyncio.wait_for(reader.readexactly(MOST_UPLOAD_BYTES + 1), _READ_S)
            except asyncio.IncompleteReadError as whole:
                writer.write(await self._register(whole.partial))

    async def _register(self, upload: bytes) -> bytes:
        if self._waiting >= _MOST_WAITING:
            return outcome(CheckFailed(Check.RATE, "too many uploads; wait a minute"))
        self._waiting += 1
        try:
            registration = await self._aside(lambda: self._accept(upload))
        except CheckFailed as refusal:
            _log.debug("a registration is refused", check=str(refusal.check), cause=refusal.detail)
            return outcome(refusal)
        finally:
            self._waiting -= 1
        await self._publish()
        about = {"asn": registration.asn, "serial": registration.serial}
        _log.info("a registration is in force", **about)
        return outcome(None, **about)

    def _accept(self, upload: bytes) -> Registration:
        began = time.thread_time()
        try:
            return self._registry.accept(upload, datetime.now(UTC))
        except CheckFailed:
            time.sleep(_REST_FACTOR * (time.thread_time() - began))
            raise

    async def _publish(self) -> None:
        in_force = await self._aside(self._registry.in_force)
        named = [(f"AS{each.asn}:{each.key.hex()}", each) for each in in_force]
        self._links.keep(dict(reversed(named)))  # Of two with one name, the first has the link.
        proxies = [
            RegisteredProxy(name, Reachable.model_construct(url=each.url, ipv6_url=each.ipv6_url))
            for name, each in named
        ]
        prefixes = PrefixMap(
            (prefix, index) for index, each in enumerate(in_force) for prefix in each.prefixes
        )
        self._as_proxies.coverage.publish(Coverage(proxies, prefixes))
