"""Which sources have rows of their own, when their packets pass through."""

import socket
import time
from contextlib import suppress
from ipaddress import ip_address

from mpproxy.auth.tokens import Tokens
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.base.keys import TunnelKeys
from mpproxy.core.base.prefix_map import Network, NetworkMap
from mpproxy.core.base.units import SECOND
from mpproxy.core.base.verdicts import Refusal
from mpproxy.core.senders.blocklist import Blocks
from mpproxy.core.senders.identity import Kind, Sender, Standing
from mpproxy.core.senders.row_allocator import ANSWER, question
from mpproxy.core.senders.table import SenderTable
from mpproxy.runtime.sender_classifier import Standings
from mpproxy.state.shared_value import Bulletin


class Enroller:
    """Asks the owner for rows, and does not wait: the sender's next packet finds its row."""

    def __init__(self, channel: socket.socket) -> None:
        self._channel = channel
        self._asked: set[bytes] = set()

    def ask(self, site: int, who: Standing) -> None:
        if (message := question(site, who)) not in self._asked:
            self._asked.add(message)
            with suppress(OSError):  # It will be asked again.
                self._channel.send(message, socket.MSG_DONTWAIT)

    def tick(self) -> None:
        self._asked.clear()
        with suppress(OSError):
            while self._channel.recv(ANSWER.size, socket.MSG_DONTWAIT):
                pass


class Proved:
    """The addresses that have passed one site's gate, within the lifetime of a token."""

    def __init__(self, config: MboxConfig, number: int, table: SenderTable) -> None:
        site = config.numbered[number]
        self._number, self._table = number, table
        self._grouping = config.senders.grouping()
        self._lifetime_s = site.redirect.lifetime // SECOND
        self._asks_more = config.asks_more_than_a_redirect(site)

    def own_row(self, source: bytes, now_ns: int) -> int | None:
        sender = self._grouping.sender_at(source)
        index = self._fresh_row(sender, now_ns)
        return index or (self._fresh_row(sender.weakened(), now_ns) if self._asks_more else None)

    def _fresh_row(self, sender: Sender, now_ns: int) -> int | None:
        index = self._table.find_sender(self._number, sender)
        if index and now_ns // SECOND - self._table.rows[index].requested_s <= self._lifetime_s:
            return index
        return None


class Roster(Proved):
    def __init__(
        self,
        config: MboxConfig,
        number: int,
        table: SenderTable,
        enroller: Enroller,
        blocks: Bulletin[Blocks] | None = None,
    ) -> None:
        super().__init__(config, number, table)
        self._enroller, self._blocks = enroller, blocks
        self.take_up(config)

    def take_up(self, config: MboxConfig) -> None:
        site = config.numbered[self._number]
        assert site.passthrough and site.tunnel
        self._host, self._is_dry = site.host, config.dry_run
        self._standings = Standings(config, site, self._blocks)
        listed = site.passthrough.networks
        self._listed = list(map(self._standing_of, listed))
        self._networks = NetworkMap(zip(listed, self._listed, strict=True))
        self._own_tokens = Tokens(config.secrets)
        self._gates_tokens = Tokens([TunnelKeys(site.tunnel.key_file.value).gate])

    def row_of(self, source: bytes, now_ns: int) -> int | Refusal | None:
        if self.is_blocked(source):
            return Refusal.BLOCKED
        if (index := self.own_row(source, now_ns)) or not self._listed:
            return index
        if not (network := self._networks.get(ip_address(source))):
            return None
        if (index := self._table.find(self._number, network)) is None:
            self._enroller.ask(self._number, network)
        return index

    def is_blocked(self, source: bytes) -> bool:
        standings = self._standings
        return standings.has_blocks and not self._is_dry and not standings.of(source)

    def keep_networks(self) -> None:
        """Asks for the rows that listed networks lack, for an engine that cannot ask."""
        for who in self._listed:
            if self._table.find(self._number, who) is None:
                self._enroller.ask(self._number, who)

    def key_of(self, source: bytes) -> bytes:
        return self._grouping.sender_at(source).key

    def show(self, source: bytes, server_name: str, now_ns: int) -> None:
        token, _, host = server_name.removesuffix(".").partition(".")
        sender, now_s = self._grouping.sender_at(source), int(time.time())
        # The gate may serve more names than we know of.
        issuers = [self._gates_tokens] + [self._own_tokens] * (host == self._host)
        if any(tokens.expiry_s(token, host, sender) > now_s for tokens in issuers):
            self.enrol(source)

    def enrol(self, source: bytes) -> None:
        """It has followed a plain redirect."""
        if who := self._standings.of(source):
            self._enroller.ask(self._number, who.weakened() if self._asks_more else who)

    def _standing_of(self, network: Network) -> Standing:
        sender, who = sender_of(network), self._standings.of(network.network_address.packed)
        return Standing(sender, who.tier, who.asn) if who else Standing(sender)


def sender_of(network: Network) -> Sender:
    """One for all of a listed network, since its addresses may be forged like any others."""
    kind = Kind.IPV4_NETWORK if network.version == 4 else Kind.IPV6_NETWORK
    # Its middle, which differs for two networks that begin together.
    return Sender(kind, (int(network.network_address) + network.num_addresses // 2).to_bytes(16))
