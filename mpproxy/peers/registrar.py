"""The process that validates registrations, connects to their proxies, and tells the workers."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import UTC, datetime

import structlog

from mpproxy.auth.refusals import Refusal
from mpproxy.config.common import Reachable
from mpproxy.config.registration import MOST_UPLOAD_BYTES, Registration
from mpproxy.config.source_as import SourceAs
from mpproxy.core.networks import NetworkMap
from mpproxy.core.units import SECOND
from mpproxy.front.registry_desk import RegistryDesk, outcome
from mpproxy.front.source_as import Directory, Proxy
from mpproxy.peers.links import Links
from mpproxy.peers.registry import Registry

_READ_S = 10.0

_log = structlog.get_logger()


class Registrar:
    def __init__(self, settings: SourceAs, directory: Directory, desk: RegistryDesk) -> None:
        self._settings, self._directory, self._desk = settings, directory, desk
        self._registry = Registry(settings)

    def run(self, channel: socket.socket, ready: Callable[[], None]) -> None:
        """Runs until it is killed. It has nothing to tidy up."""
        asyncio.run(self._main(ready))

    async def _main(self, ready: Callable[[], None]) -> None:
        self._links = Links(self._settings, self._directory.keys)
        self._registry.load()
        await self._revalidate()
        self._publish()  # Before any worker starts, or a weaker token would pass for a moment.
        await asyncio.start_unix_server(self._receive, sock=self._desk.listener)
        _log.info("ASes may register", deployment=self._settings.identity.public.hex())
        ready()
        while True:
            await asyncio.sleep(self._settings.revalidate / SECOND)
            if await self._revalidate():
                self._publish()

    async def _revalidate(self) -> bool:
        is_changed = False
        for change in self._registry.revalidate(datetime.now(UTC)):
            is_changed |= change
            await asyncio.sleep(0)
        return is_changed

    async def _receive(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError):
            try:
                await asyncio.wait_for(reader.readexactly(MOST_UPLOAD_BYTES + 1), _READ_S)
            except asyncio.IncompleteReadError as whole:
                writer.write(self._register(whole.partial))

    def _register(self, upload: bytes) -> bytes:
        try:
            registration = self._registry.accept(upload, datetime.now(UTC))
        except Refusal as refusal:
            _log.debug("a registration is refused", check=str(refusal.check), cause=refusal.detail)
            return outcome(refusal)
        self._publish()
        about = {"asn": registration.asn, "serial": registration.serial}
        _log.info("a registration is in force", **about)
        return outcome(None, **about)

    def _publish(self) -> None:
        by_name: dict[str, Registration] = {}
        for registration in self._registry.in_force():
            by_name.setdefault(f"AS{registration.asn}:{registration.key.hex()}", registration)
        self._links.keep(by_name)
        proxies = [
            (
                each.prefixes,
                Proxy(name, Reachable.model_construct(url=each.url, ipv6_url=each.ipv6_url)),
            )
            for name, each in by_name.items()
        ]
        coverage = NetworkMap((prefix, proxy) for prefixes, proxy in proxies for prefix in prefixes)
        self._directory.coverage.publish(coverage)
