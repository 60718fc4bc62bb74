"""The mbox's control connections to ASes' proxies, which bring sealing keys and heartbeats."""

import asyncio
import ssl
import time
from collections.abc import Mapping
from contextlib import closing

import structlog

from mpproxy.auth.peer_keys import key_in
from mpproxy.auth.seals import SealingKey
from mpproxy.config.schema.registration import Registration
from mpproxy.config.schema.source_as import SourceAsSettings
from mpproxy.core.base.units import SECOND
from mpproxy.peers import control
from mpproxy.state.shared_value import SharedValue

_RETRY_S = 1.0  # The least time from the start of a failed connection to the next try.
_WRONG_KEY = "it does not have the key that it registered"

_log = structlog.get_logger()


class AsProxyLinks:
    """Keeps a connection to each proxy, and publishes its key to the workers, or None if down."""

    def __init__(
        self, settings: SourceAsSettings, shared_keys: SharedValue[dict[str, SealingKey | None]]
    ) -> None:
        self._identity = settings.identity
        self._rekey_s = settings.rekey / SECOND
        self._shared_keys = shared_keys
        # If a registrar died, its keys are still valid for a while.
        self._keys = dict(shared_keys.read())
        self._tasks: dict[str, tuple[Registration, asyncio.Task[None]]] = {}
        self._is_publish_due = False

    def set_proxies(self, wanted: Mapping[str, Registration]) -> None:
        """Opens and closes connections to match `wanted`, which is by the proxy's name."""
        for name, (registration, task) in list(self._tasks.items()):
            if name not in wanted or wanted[name].control != registration.control:
                task.cancel()
                del self._tasks[name]
        self._keys = {name: key for name, key in self._keys.items() if name in wanted}
        for name in wanted.keys() - self._tasks.keys():
            self._tasks[name] = (
                wanted[name],
                asyncio.create_task(self._maintain(name, wanted[name])),
            )
        self._publish()

    async def _maintain(self, name: str, proxy: Registration) -> None:
        context = control.pinned_context(self._identity, [proxy.key], is_server=False)
        while True:
            began = time.monotonic()
            if cause := await self._try_connection(name, proxy, context):
                if self._keys.get(name, True):
                    about = {"asn": proxy.asn, "control": str(proxy.control), "cause": cause}
                    _log.warning("an AS's proxy is down", **about)
                    self._set(name, None)
                await asyncio.sleep(began + _RETRY_S - time.monotonic())

    async def _try_connection(
        self, name: str, proxy: Registration, context: ssl.SSLContext
    ) -> str | None:
        """Runs one connection. Returns why it failed, or None when it is time for a new key."""
        try:
            return await self._run_connection(name, proxy, context)
        except ssl.SSLCertVerificationError:
            return _WRONG_KEY
        except (asyncio.IncompleteReadError, ssl.SSLError):
            return "it hung up; if that lasts, it does not list this deployment's key"
        except OSError as error:
            return error.strerror or "it is silent"

    async def _run_connection(
        self, name: str, proxy: Registration, context: ssl.SSLContext
    ) -> str | None:
        loop = asyncio.get_running_loop()
        address = proxy.control
        async with asyncio.timeout(control.TIMEOUT_S) as timeout:
            reader, writer = await asyncio.open_connection(
                address.host, address.port, ssl=context, limit=256
            )
            with closing(writer):
                if key_in(writer.get_extra_info("ssl_object").getpeercert(True)) != proxy.key:
                    return _WRONG_KEY
                writer.write(control.HELLO.pack(control.VERSION, int(time.time())))
                version, *key = control.OFFER.unpack(await reader.readexactly(control.OFFER.size))
                if version != control.VERSION:
                    return f"it speaks version {version}"
                log = _log.debug if self._keys.get(name) else _log.info
                log(
                    "an AS's proxy gave a key", asn=proxy.asn, control=str(address), id=key[0].hex()
                )
                self._set(name, SealingKey(*key))
                until = loop.time() + self._rekey_s
                while loop.time() < until:
                    timeout.reschedule(loop.time() + control.TIMEOUT_S)
                    if not await reader.read(256):
                        return "it hung up"
                    # Bounds our work, however much the proxy sends.
                    await asyncio.sleep(control.HEARTBEAT_S / 2)
        return None

    def _set(self, name: str, key: SealingKey | None) -> None:
        self._keys[name] = key
        # Batch the changes, since every worker decodes each published version whole.
        if not self._is_publish_due:
            self._is_publish_due = True
            asyncio.get_running_loop().call_later(0.05, self._publish)

    def _publish(self) -> None:
        self._is_publish_due = False
        self._shared_keys.publish(self._keys)
