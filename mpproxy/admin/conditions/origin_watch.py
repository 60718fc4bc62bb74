"""Probes the origins that have fallen silent, and those that could not be reached."""

import asyncio
import time
from collections import defaultdict
from contextlib import suppress
from functools import partial

import numpy as np

from mpproxy.admin.conditions.silence import Silence
from mpproxy.admin.layout import OriginUse
from mpproxy.admin.view import View
from mpproxy.net.channel import ConnectionFailed
from mpproxy.pki.certificates import origin_context
from mpproxy.proxy.upstream.h2.probe import probe_once
from mpproxy.proxy.upstream.probe_request import probe_request
from mpproxy.state.origin_states import SLOW_S

_PROBE_TIMEOUT_S = 30.0
_PROBES_PER_SERVER = 4  # A thousand sites may share one server that has hung.
_RECHECK_S = 2.0  # Between two probes of an origin that is down, and that no visitor asks for.
_MOST_RECHECKS = 16  # At once.


class OriginWatch:
    """Costs nothing for an origin that is not being asked."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._health = view.state.origin_states.health_array
        self._layout = view.layout
        # Earlier requests do not count: an admin process that has just started knows nothing.
        self._seen = self._health[["asked_at", "answered_at"]].copy()
        #: By the origin's number. Only an origin that has kept a request waiting has one.
        self.silences: dict[int, Silence] = {}
        self.silent: set[int] = set()  # The origins whose silences are going on.
        self._probes: dict[tuple[int, float], asyncio.Task[None]] = {}  # By origin and silence.
        #: When a probe last got an answer from each origin that the workers could not reach.
        self.reached_at: dict[int, float] = {}
        self._rechecked_at: dict[int, float] = {}
        self._rechecks: dict[int, asyncio.Task[None]] = {}
        self._turns = defaultdict[str, asyncio.Semaphore](
            partial(asyncio.Semaphore, _PROBES_PER_SERVER)
        )

    def tick(self, now: float) -> None:
        self._follow_reload()
        times = self._health[["asked_at", "answered_at"]].copy()
        for number in np.flatnonzero(times != self._seen).tolist():
            asked_at, answered_at = times[number].tolist()
            if number in self._layout.origins and (
                asked_at > answered_at or number in self.silences
            ):
                silence = self.silences.setdefault(number, Silence())
                silence.observe(asked_at, answered_at, float(self._health["slow_at"][number]))
                self.silent.add(number)
        self._seen = times
        self.silent = {n for n in self.silent if n in self.silences and self.silences[n].since}
        for number in self.silent:
            silence = self.silences[number]
            if silence.needs_probe(now) and (key := (number, silence.since)) not in self._probes:
                self._probes[key] = asyncio.create_task(self._probe(key, silence))
        self._start_rechecks(now)

    def _start_rechecks(self, now: float) -> None:
        """Otherwise an origin would count as down until its next visitor comes."""
        health = self._health
        unasked = health["is_unreachable"] & (health["asked_at"] < now - _RECHECK_S)
        due = [
            number
            for number in np.flatnonzero(unasked).tolist()
            if number in self._layout.origins
            and number not in self._rechecks
            and self.reached_at.get(number, 0) < health["asked_at"][number]
            and self._rechecked_at.get(number, 0) < now - _RECHECK_S
        ]
        due.sort(key=lambda number: self._rechecked_at.get(number, 0))
        for number in due[: _MOST_RECHECKS - len(self._rechecks)]:
            self._rechecked_at[number] = now
            self._rechecks[number] = asyncio.create_task(
                self._recheck(self._layout.origins[number])
            )

    async def _recheck(self, use: OriginUse) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._reach(use), _PROBE_TIMEOUT_S)
        del self._rechecks[use.number]

    async def _reach(self, use: OriginUse) -> None:
        if await _ask(use):
            self.reached_at[use.number] = time.monotonic()

    def _follow_reload(self) -> None:
        """Forgets each origin whose number has gone, or has passed to another origin."""
        old = self._layout
        new = self._layout = self._view.layout
        if new is not old:
            self.silences = {
                number: silence
                for number, silence in self.silences.items()
                if number in new.origins and new.origins[number].name == old.origins[number].name
            }

    async def _probe(self, key: tuple[int, float], silence: Silence) -> None:
        """If the probe times out, the silence goes on, and the next tick sends another."""
        try:
            if not (use := self._layout.origins.get(key[0])):
                return
            async with asyncio.timeout(_PROBE_TIMEOUT_S), self._turns[use.name]:
                # A slow answer may be the end of a hang, so it takes another to show slowness.
                for _ in range(2):
                    began = time.monotonic()
                    await self._reach(use)
                    silence.note_probe(took_s := time.monotonic() - began, time.monotonic())
                    if took_s < SLOW_S:
                        break
        except TimeoutError:
            pass
        finally:
            del self._probes[key]


async def _ask(use: OriginUse) -> bool:
    """Returns True once the origin begins to answer, or False if it refuses or closes."""
    origin, settings = use.origin, use.destination
    with suppress(OSError, ValueError, ConnectionFailed):
        # The caller's timeout must come first, since a silence is not a refusal.
        timeout_s = 2 * _PROBE_TIMEOUT_S
        is_http2 = settings.is_http2 and origin in settings.origin
        if is_http2 and await probe_once(origin, use.host, settings, timeout_s):
            return True
        if origin.socket:
            reader, writer = await asyncio.open_unix_connection(origin.socket)
        else:
            reader, writer = await asyncio.open_connection(
                origin.endpoint.host, origin.endpoint.port
            )
        try:
            if origin.scheme == "https":
                tls = settings.origin_tls
                context = await asyncio.to_thread(origin_context, tls.ca_file)
                await writer.start_tls(context, server_hostname=tls.name or origin.endpoint.host)
            writer.write(probe_request("HEAD", use.host, settings))
            return bool(await reader.read(1))
        finally:
            writer.close()
    return False
