"""Gives each mbox that connects a sealing key, and keeps it for as long as it may be in use."""

import asyncio
import secrets
import time
from collections import Counter
from typing import NamedTuple

from mpproxy.auth.peer_keys import key_in
from mpproxy.auth.seals import ID_BYTES, SECRET_BYTES, SealingKey
from mpproxy.auth.tickets import LIFETIME_S
from mpproxy.config.schema.as_proxy import AsProxyConfig, Deployment
from mpproxy.config.schema.source_as import LONGEST_KEY_S
from mpproxy.net.connection import ProtocolError
from mpproxy.net.peer_listener import UnauthenticatedPeer
from mpproxy.peers import control
from mpproxy.system.throttle import log_throttled

_MOST_KEYS = 4096  # For one deployment. Each of its mboxes has one, and at times a few.


class Lease(NamedTuple):
    key: SealingKey
    deployment: Deployment
    clock_lead_s: float  # Of the mbox's, over our monotonic one. So ours need not be right.


class Keyring:
    def __init__(self, config: AsProxyConfig) -> None:
        self._deployments = {deployment.key: deployment for deployment in config.deployments}
        self._context = control.pinned_context(config.identity, self._deployments, is_server=True)
        self._counts: Counter[bytes] = Counter()
        self.leases: dict[bytes, Lease] = {}

    async def converse(self, caller: UnauthenticatedPeer) -> None:
        deadline = caller.loop.time() + control.PATIENCE_S
        try:
            tls = await caller.start_tls(self._context, None, deadline)
        except ProtocolError as error:
            remedy = "if it is an mbox, each side must have the other's key"
            log_throttled(
                "a handshake failed", peer=caller.address, cause=str(error), remedy=remedy
            )
            return
        deployment = self._deployments.get(key_in(tls.peer_certificate))
        hello = await caller.read_exactly(control.HELLO.size, deadline)
        version, clock_s = control.HELLO.unpack(hello)
        if not deployment or version != control.VERSION:
            return
        if self._counts[deployment.key] >= _MOST_KEYS:
            log_throttled("a deployment has too many keys", deployment=deployment.key.hex())
            return
        caller.is_known()
        key = SealingKey(secrets.token_bytes(ID_BYTES), secrets.token_bytes(SECRET_BYTES))
        await self._lend(caller, Lease(key, deployment, clock_s - time.monotonic()))

    async def _lend(self, caller: UnauthenticatedPeer, lease: Lease) -> None:
        self.leases[lease.key.id] = lease
        self._counts[lease.deployment.key] += 1
        try:
            caller.write(control.OFFER.pack(control.VERSION, *lease.key))
            until = caller.loop.time() + LONGEST_KEY_S + LIFETIME_S
            while not caller.at_eof and caller.loop.time() < until:
                await caller.send(control.BEAT, control.PATIENCE_S)
                await asyncio.sleep(control.BEAT_S)
        finally:  # Clients may be on their way with its seals.
            caller.loop.call_later(LIFETIME_S + control.PATIENCE_S, self._forget, lease)

    def _forget(self, lease: Lease) -> None:
        del self.leases[lease.key.id]
        self._counts[lease.deployment.key] -= 1
