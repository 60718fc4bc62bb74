"""The process by which mboxes know that the others are up.

It has a port of its own, and its connections stay open, so that no flood of requests or of new
connections can make an mbox seem dead.
"""

import asyncio
import hmac
import itertools
import secrets
import signal
import socket
from collections.abc import Callable
from contextlib import closing, suppress

import structlog
import uvloop

from mpproxy.config.schema.multipath import MultipathSettings
from mpproxy.core.base.keys import derive
from mpproxy.net.peer_listener import UnauthenticatedPeer, listen_for_peers
from mpproxy.state.peer_liveness import PeerLiveness

_VERSION = b"\x01"
_BYTES = 16  # Of a nonce, and of a tag.
_UP, _STOPPING = b"\x01", b"\x00"
_BEAT_S = 0.5
_DOWN_AFTER_S = 3.0
_NOT_OURS = "it has another secret_file or another name, or is not an mbox"

_log = structlog.get_logger()


class Health:
    def __init__(
        self,
        settings: MultipathSettings,
        secrets: list[bytes],
        liveness: PeerLiveness,
        listeners: list[socket.socket],
    ) -> None:
        self._settings, self._liveness, self._listeners = settings, liveness, listeners
        self._keys = [derive(secret, "health") for secret in secrets]
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._causes: dict[str, str] = {}
        self._stop = asyncio.Event()

    def run(self, channel: socket.socket, ready: Callable[[], None]) -> None:
        uvloop.run(self._main(ready))

    async def _main(self, ready: Callable[[], None]) -> None:
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, self._stop.set)
        servers = await listen_for_peers(self._listeners, self._beat)
        others = [name for name in self._settings.mboxes if name != self._settings.name]
        async with asyncio.TaskGroup() as group:
            watches = [group.create_task(self._watch(name)) for name in others]
            ready()
            await self._stop.wait()
            for server in servers:
                server.close()
            for watch in watches:
                watch.cancel()
        await asyncio.sleep(0.05)  # For the last beats to leave.

    async def _beat(self, caller: UnauthenticatedPeer) -> None:
        challenge = _VERSION + secrets.token_bytes(_BYTES)
        caller.write(challenge)
        answer = await caller.read_exactly(2 * _BYTES, caller.loop.time() + _DOWN_AFTER_S)
        if not self._is_ours(answer[_BYTES:], b"watch", challenge + answer[:_BYTES]):
            return
        caller.is_known()
        for count in itertools.count():
            state = _STOPPING if self._stop.is_set() else _UP
            said = _said(answer[:_BYTES], count, state, self._settings.name)
            await caller.send(state + _tag(self._keys[0], b"beat", said), _DOWN_AFTER_S)
            if state == _STOPPING:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stop.wait(), _BEAT_S)

    async def _watch(self, name: str) -> None:
        self._expect(name)  # It counts as up until then, or each start would be a downgrade.
        while True:
            try:
                await self._listen_to(name)
            except asyncio.IncompleteReadError:
                self._causes[name] = f"it hung up; if that lasts, {_NOT_OURS}"
            except OSError as error:
                self._causes[name] = error.strerror or "it is silent"
            await asyncio.sleep(_BEAT_S)

    async def _listen_to(self, name: str) -> None:
        there, nonce = self._settings.mboxes[name].health, secrets.token_bytes(_BYTES)
        async with asyncio.timeout(_DOWN_AFTER_S) as patience:
            reader, writer = await asyncio.open_connection(there.host, there.port)
            with closing(writer):
                challenge = await reader.readexactly(1 + _BYTES)
                writer.write(nonce + _tag(self._keys[0], b"watch", challenge + nonce))
                for count in itertools.count():
                    beat = await reader.readexactly(1 + _BYTES)
                    if not self._is_ours(beat[1:], b"beat", _said(nonce, count, beat[:1], name)):
                        self._causes[name] = _NOT_OURS
                        return
                    if beat[:1] != _UP:
                        self._causes[name] = "it is stopping"
                        self._mark_down(name)
                        return
                    patience.reschedule(asyncio.get_running_loop().time() + _DOWN_AFTER_S)
                    self._expect(name)
                    if name in self._liveness.down:
                        self._liveness.mark(name, is_down=False)
                        _log.info("an mbox is up again", mbox=name)

    def _expect(self, name: str) -> None:
        self._causes[name] = "it is silent"
        if timer := self._timers.get(name):
            timer.cancel()
        loop = asyncio.get_running_loop()
        self._timers[name] = loop.call_later(_DOWN_AFTER_S, self._mark_down, name)

    def _mark_down(self, name: str) -> None:
        if name not in self._liveness.down:
            self._liveness.mark(name, is_down=True)
            _log.warning("an mbox is down", mbox=name, cause=self._causes[name])

    def _is_ours(self, tag: bytes, purpose: bytes, message: bytes) -> bool:
        return any(hmac.compare_digest(tag, _tag(key, purpose, message)) for key in self._keys)


def _said(nonce: bytes, count: int, state: bytes, name: str) -> bytes:
    return nonce + count.to_bytes(8) + state + name.encode()


def _tag(key: bytes, purpose: bytes, message: bytes) -> bytes:
    return hmac.digest(key, b"%b %b" % (purpose, message), "sha256")[:_BYTES]
