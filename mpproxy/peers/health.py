"""The health process, by which the mboxes of a multipath proof know which of them are up.

It has a port of its own, and its connections stay open, so that no flood of requests or of new
connections can make an mbox seem dead.

Each mbox connects to every other, and answers its challenge with a nonce and a MAC. The other then
sends heartbeats. Each has a MAC over that nonce and a counter, so it cannot be replayed.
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
from mpproxy.runtime.alarms import Alarm
from mpproxy.state.peer_liveness import PeerLiveness
from mpproxy.system import heartbeat

_VERSION = b"\x01"
_BYTES = 16  # The size of a nonce, and of a MAC tag.
_UP, _STOPPING = b"\x01", b"\x00"
_HEARTBEAT_S = 0.5
_DOWN_AFTER_S = 3.0
_NOT_OURS = "it has another secret_file or another name, or is not an mbox"

_log = structlog.get_logger()


class Health:
    """Sends heartbeats to the other mboxes, watches theirs, and keeps `PeerLiveness` up to date."""

    def __init__(
        self,
        settings: MultipathSettings,
        secrets: list[bytes],
        liveness: PeerLiveness,
        listeners: list[socket.socket],
    ) -> None:
        self._settings = settings
        self._liveness = liveness
        self._listeners = listeners
        self._keys = [derive(secret, "health") for secret in secrets]
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._causes: dict[str, str] = {}
        self._alarms = {name: Alarm(f"mbox {name}") for name in settings.mboxes}
        self._heard: set[str] = set()
        self._stop = asyncio.Event()

    def run(self, channel: socket.socket, ready: Callable[[], None]) -> None:
        uvloop.run(self._main(ready))

    async def _main(self, ready: Callable[[], None]) -> None:
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, self._stop.set)
        servers = await listen_for_peers(self._listeners, self._send_heartbeats)
        others = [name for name in self._settings.mboxes if name != self._settings.name]
        async with asyncio.TaskGroup() as group:
            watches = [group.create_task(self._watch(name)) for name in others]
            ready()
            heartbeat.beat_on_event_loop()
            await self._stop.wait()
            for server in servers:
                server.close()
            for watch in watches:
                watch.cancel()
        await asyncio.sleep(0.05)  # Lets the heartbeats that say we are stopping go out.

    async def _send_heartbeats(self, peer: UnauthenticatedPeer) -> None:
        """Authenticates an mbox that has connected, and sends it heartbeats until we stop."""
        challenge = _VERSION + secrets.token_bytes(_BYTES)
        peer.write(challenge)
        answer = await peer.read_exactly(2 * _BYTES, peer.loop.time() + _DOWN_AFTER_S)
        if not self._is_authentic(answer[_BYTES:], b"watch", challenge + answer[:_BYTES]):
            return
        peer.mark_authenticated()
        for count in itertools.count():
            state = _STOPPING if self._stop.is_set() else _UP
            signed = _signed_bytes(answer[:_BYTES], count, state, self._settings.name)
            await peer.send(state + _tag(self._keys[0], b"beat", signed), _DOWN_AFTER_S)
            if state == _STOPPING:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stop.wait(), _HEARTBEAT_S)

    async def _watch(self, name: str) -> None:
        """Keeps a connection to one mbox, to receive its heartbeats."""
        # The mbox counts as up until its first timeout. Otherwise every start of this process would
        # downgrade the proofs.
        self._restart_timer(name)
        while True:
            try:
                await self._receive_heartbeats(name)
            except asyncio.IncompleteReadError:
                self._causes[name] = f"it hung up; if that lasts, {_NOT_OURS}"
            except OSError as error:
                self._causes[name] = error.strerror or "it is silent"
            await asyncio.sleep(_HEARTBEAT_S)

    async def _receive_heartbeats(self, name: str) -> None:
        address = self._settings.mboxes[name].health
        nonce = secrets.token_bytes(_BYTES)
        async with asyncio.timeout(_DOWN_AFTER_S) as timeout:
            reader, writer = await asyncio.open_connection(address.host, address.port)
            with closing(writer):
                challenge = await reader.readexactly(1 + _BYTES)
                writer.write(nonce + _tag(self._keys[0], b"watch", challenge + nonce))
                for count in itertools.count():
                    beat = await reader.readexactly(1 + _BYTES)
                    if not self._is_authentic(
                        beat[1:], b"beat", _signed_bytes(nonce, count, beat[:1], name)
                    ):
                        self._causes[name] = _NOT_OURS
                        return
                    if beat[:1] != _UP:
                        self._causes[name] = "it is stopping"
                        self._mark_down(name)
                        return
                    timeout.reschedule(asyncio.get_running_loop().time() + _DOWN_AFTER_S)
                    self._restart_timer(name)
                    self._mark_up(name)

    def _restart_timer(self, name: str) -> None:
        """Restarts the timer that marks an mbox as down."""
        self._causes[name] = "it is silent"
        if timer := self._timers.get(name):
            timer.cancel()
        loop = asyncio.get_running_loop()
        self._timers[name] = loop.call_later(_DOWN_AFTER_S, self._mark_down, name)

    def _mark_up(self, name: str) -> None:
        if name in self._liveness.down:
            self._liveness.mark(name, is_down=False)
        if self._alarms[name].is_on:
            self._alarms[name].clear("an mbox is up again", mbox=name)
        elif name not in self._heard:
            _log.info("an mbox is up", mbox=name)
        self._heard.add(name)

    def _mark_down(self, name: str) -> None:
        self._liveness.mark(name, is_down=True)
        remedy = f"check {name}, and that its health port can be reached from here"
        self._alarms[name].trigger(
            "an mbox is down", about=name, mbox=name, cause=self._causes[name], remedy=remedy
        )

    def _is_authentic(self, tag: bytes, purpose: bytes, message: bytes) -> bool:
        return any(hmac.compare_digest(tag, _tag(key, purpose, message)) for key in self._keys)


def _signed_bytes(nonce: bytes, count: int, state: bytes, name: str) -> bytes:
    """Returns the bytes that a heartbeat's MAC covers."""
    return nonce + count.to_bytes(8) + state + name.encode()


def _tag(key: bytes, purpose: bytes, message: bytes) -> bytes:
    return hmac.digest(key, b"%b %b" % (purpose, message), "sha256")[:_BYTES]
