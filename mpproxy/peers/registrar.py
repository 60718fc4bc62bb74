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
from mpproxy.gate.registration_endpoint import RegistrationEndpoint, encode_answer
from mpproxy.peers.as_proxy_links import AsProxyLinks
from mpproxy.peers.registry import Registry
from mpproxy.system import heartbeat

_T = TypeVar("_T")
_READ_S = 10.0  # The time limit for reading an upload from a worker.
_MOST_WAITING = 32  # The most uploads that may be waiting for validation.
_SWITCH_S = 0.0005  # How long the registry's thread may hold the GIL while the event loop waits.
# After a refused upload, the registry's thread sleeps for this multiple of the CPU time that it
# took. So bad uploads take a quarter of one CPU at most.
_REST_FACTOR = 3

_log = structlog.get_logger()


class Registrar:
    """Takes uploads from the workers, and publishes the registrations that are in force."""

    def __init__(
        self, settings: SourceAsSettings, as_proxies: AsProxyTable, endpoint: RegistrationEndpoint
    ) -> None:
        self._settings = settings
        self._as_proxies = as_proxies
        self._endpoint = endpoint
        self._registry = Registry(settings)

    def run(self, channel: socket.socket, ready: Callable[[], None]) -> None:
        """Runs until it is killed. It has nothing to tidy up."""
        # The registry runs in a thread of its own. Validating an upload must not delay the event
        # loop so long that proxies seem to have stopped their heartbeats.
        sys.setswitchinterval(_SWITCH_S)
        self._thread = ThreadPoolExecutor(1)
        self._waiting = 0
        asyncio.run(self._main(ready))

    async def _in_thread(self, job: Callable[[], _T]) -> _T:
        return await asyncio.wrap_future(self._thread.submit(job))

    async def _main(self, ready: Callable[[], None]) -> None:
        self._links = AsProxyLinks(self._settings, self._as_proxies.keys)
        self._registry.load()
        self._revalidate()
        # Publish before any worker starts, or a covered address could briefly use a weaker token.
        await self._publish()
        await asyncio.start_unix_server(self._receive, sock=self._endpoint.listener)
        _log.info("ASes may register", deployment=self._settings.identity.public.hex())
        ready()
        heartbeat.beat_on_event_loop()
        while True:
            await asyncio.sleep(self._settings.revalidate / SECOND)
            if await self._in_thread(self._revalidate):
                await self._publish()

    def _revalidate(self) -> bool:
        return self._registry.revalidate(datetime.now(UTC))

    async def _receive(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError):
            try:
                await asyncio.wait_for(reader.readexactly(MOST_UPLOAD_BYTES + 1), _READ_S)
            # EOF within the size limit is the normal case: the upload is complete.
            except asyncio.IncompleteReadError as whole:
                writer.write(await self._register(whole.partial))

    async def _register(self, upload: bytes) -> bytes:
        if self._waiting >= _MOST_WAITING:
            return encode_answer(CheckFailed(Check.RATE, "too many uploads; wait a minute"))
        self._waiting += 1
        try:
            registration = await self._in_thread(lambda: self._accept(upload))
        except CheckFailed as refusal:
            _log.debug("a registration is refused", check=str(refusal.check), cause=refusal.detail)
            return encode_answer(refusal)
        finally:
            self._waiting -= 1
        await self._publish()
        about = {"asn": registration.asn, "serial": registration.serial}
        _log.info("a registration is in force", **about)
        return encode_answer(None, **about)

    def _accept(self, upload: bytes) -> Registration:
        began = time.thread_time()
        try:
            return self._registry.accept(upload, datetime.now(UTC))
        except CheckFailed:
            time.sleep(_REST_FACTOR * (time.thread_time() - began))
            raise

    async def _publish(self) -> None:
        in_force = await self._in_thread(self._registry.in_force)
        named = [(f"AS{each.asn}:{each.key.hex()}", each) for each in in_force]
        # If two registrations have the same name, connect to the proxy of the first.
        self._links.set_proxies(dict(reversed(named)))
        proxies = [
            RegisteredProxy(name, Reachable.model_construct(url=each.url, ipv6_url=each.ipv6_url))
            for name, each in named
        ]
        prefixes = PrefixMap(
            (prefix, index) for index, each in enumerate(in_force) for prefix in each.prefixes
        )
        self._as_proxies.coverage.publish(Coverage(proxies, prefixes))
