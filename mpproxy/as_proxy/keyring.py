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
from mpproxy.net.channel import ProtocolError
from mpproxy.net.peer_listener import UnauthenticatedPeer
from mpproxy.peers import control
from mpproxy.system.throttle import log_throttled

_MOST_KEYS = 4096  # For one deployment. Each of its mboxes has one key, or a few while rekeying.


class Lease(NamedTuple):
    """A sealing key that is still valid, and the deployment whose mbox has it."""

    key: SealingKey
    deployment: Deployment
    # The mbox's Unix time minus our monotonic time. Seals expire by the mbox's clock, so our own
    # wall clock need not be right.
    clock_lead_s: float


class Keyring:
    """The proxy's end of the control connections. `leases` has the valid keys, by their ids."""

    def __init__(self, config: AsProxyConfig) -> None:
        self._deployments = {deployment.key: deployment for deployment in config.deployments}
        self._context = control.pinned_context(config.identity, self._deployments, is_server=True)
        self._counts: Counter[bytes] = Counter()
        self.leases: dict[bytes, Lease] = {}

    async def serve_mbox(self, peer: UnauthenticatedPeer) -> None:
        """Serves one control connection: authenticates the mbox, and gives it a new key."""
        deadline = peer.loop.time() + control.TIMEOUT_S
        try:
            tls = await peer.start_tls(self._context, None, deadline)
        except ProtocolError as error:
            remedy = "if it is an mbox, each side must have the other's key"
            log_throttled("a handshake failed", peer=peer.address, cause=str(error), remedy=remedy)
            return
        deployment = self._deployments.get(key_in(tls.peer_certificate))
        hello = await peer.read_exactly(control.HELLO.size, deadline)
        version, clock_s = control.HELLO.unpack(hello)
        if not deployment or version != control.VERSION:
            return
        if self._counts[deployment.key] >= _MOST_KEYS:
            log_throttled("a deployment has too many keys", deployment=deployment.key.hex())
            return
        peer.mark_authenticated()
        key = SealingKey(secrets.token_bytes(ID_BYTES), secrets.token_bytes(SECRET_BYTES))
        await self._hold_lease(peer, Lease(key, deployment, clock_s - time.monotonic()))

    async def _hold_lease(self, peer: UnauthenticatedPeer, lease: Lease) -> None:
        """Sends the key, then heartbeats until the mbox hangs up or the key is too old."""
        self.leases[lease.key.id] = lease
        self._counts[lease.deployment.key] += 1
        try:
            peer.write(control.OFFER.pack(control.VERSION, *lease.key))
            until = peer.loop.time() + LONGEST_KEY_S + LIFETIME_S
            while not peer.at_eof and peer.loop.time() < until:
                await peer.send(control.HEARTBEAT, control.TIMEOUT_S)
                await asyncio.sleep(control.HEARTBEAT_S)
        finally:  # Keep the key a while longer: clients may still be on their way with its seals.
            peer.loop.call_later(LIFETIME_S + control.TIMEOUT_S, self._forget, lease)

    def _forget(self, lease: Lease) -> None:
        del self.leases[lease.key.id]
        self._counts[lease.deployment.key] -= 1
