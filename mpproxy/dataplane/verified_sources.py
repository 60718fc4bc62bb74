"""Which sources have rows of their own, when their packets pass through."""

import socket
import time
from contextlib import suppress
from ipaddress import ip_address

from mpproxy.auth.tokens import Tokens
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.base.addresses import Network
from mpproxy.core.base.keys import TunnelKeys
from mpproxy.core.base.prefix_map import PrefixMap
from mpproxy.core.base.units import SECOND
from mpproxy.core.senders.blocklist import Blocklist
from mpproxy.core.senders.identity import Sender, SenderKind, SenderProfile
from mpproxy.core.senders.row_allocator import ROW_REPLY, row_request
from mpproxy.core.senders.table import SenderTable
from mpproxy.runtime.sender_classifier import SenderClassifier
from mpproxy.state.shared_value import SharedValue


class RowRequester:
    """Asks the owner for rows, and does not wait: the sender's next packet finds its row."""

    def __init__(self, channel: socket.socket) -> None:
        self._channel = channel
        self._asked: set[bytes] = set()

    def ask(self, site: int, sender: SenderProfile) -> None:
        if (message := row_request(site, sender)) not in self._asked:
            self._asked.add(message)
            with suppress(OSError):  # It will be asked again.
                self._channel.send(message, socket.MSG_DONTWAIT)

    def tick(self) -> None:
        self._asked.clear()
        with suppress(OSError):
            while self._channel.recv(ROW_REPLY.size, socket.MSG_DONTWAIT):
                pass


class VerifiedSources:
    """The addresses that have passed one site's gate, within the lifetime of a token."""

    def __init__(self, config: MboxConfig, number: int, table: SenderTable) -> None:
        site = config.numbered[number]
        self._number, self._table = number, table
        self._prefix_lengths = config.senders.prefix_lengths()
        self._lifetime_s = site.redirect.lifetime // SECOND
        self._asks_more = config.asks_more_than_a_redirect(site)

    def own_row(self, source: bytes, now_ns: int) -> int | None:
        sender = self._prefix_lengths.sender_at(source)
        index = self._fresh_row(sender, now_ns)
        return index or (self._fresh_row(sender.weakened(), now_ns) if self._asks_more else None)

    def _fresh_row(self, sender: Sender, now_ns: int) -> int | None:
        index = self._table.find_sender(self._number, sender)
        if index and now_ns // SECOND - self._table.activity[index].requested_s <= self._lifetime_s:
            return index
        return None


class PassthroughSources(VerifiedSources):
    def __init__(
        self,
        config: MboxConfig,
        number: int,
        table: SenderTable,
        row_requester: RowRequester,
        blocks: SharedValue[Blocklist] | None = None,
    ) -> None:
        super().__init__(config, number, table)
        self._row_requester, self._blocks = row_requester, blocks
        self.apply_config(config)

    def apply_config(self, config: MboxConfig) -> None:
        site = config.numbered[self._number]
        assert site.passthrough and site.tunnel
        self._host = site.host
        self._classifier = SenderClassifier(config, site, self._blocks)
        listed = site.passthrough.networks
        self._listed = list(map(self._profile_of, listed))
        self._networks = PrefixMap(zip(listed, self._listed, strict=True))
        self._own_tokens = Tokens(config.secrets)
        self._gates_tokens = Tokens([TunnelKeys(site.tunnel.key_file.value).gate])

    def row_of(self, source: bytes, now_ns: int) -> int | None:
        if (index := self.own_row(source, now_ns)) or not self._listed:
            return index
        if not (network := self._networks.get(ip_address(source))):
            return None
        if (index := self._table.find(self._number, network)) is None:
            self._row_requester.ask(self._number, network)
        return index

    def is_blocked(self, source: bytes) -> bool:
        classifier = self._classifier
        return classifier.has_blocks and not classifier.of(source)

    def keep_networks(self) -> None:
        """Asks for the rows that listed networks lack, for an engine that cannot ask."""
        for sender in self._listed:
            if self._table.find(self._number, sender) is None:
                self._row_requester.ask(self._number, sender)

    def key_of(self, source: bytes) -> bytes:
        return self._prefix_lengths.sender_at(source).key

    def report_server_name(self, source: bytes, server_name: str, now_ns: int) -> None:
        token, _, host = server_name.removesuffix(".").partition(".")
        sender, now_s = self._prefix_lengths.sender_at(source), int(time.time())
        # The gate may serve more names than we know of.
        issuers = [self._gates_tokens] + [self._own_tokens] * (host == self._host)
        if any(tokens.expiry_s(token, host, sender) > now_s for tokens in issuers):
            self.enrol(source)

    def enrol(self, source: bytes) -> None:
        """It has followed a plain redirect."""
        if sender := self._classifier.of(source):
            self._row_requester.ask(self._number, sender.weakened() if self._asks_more else sender)

    def _profile_of(self, network: Network) -> SenderProfile:
        identity = sender_of(network)
        first = self._classifier.of(network.network_address.packed)
        return SenderProfile(identity, first.tier, first.asn) if first else SenderProfile(identity)


def sender_of(network: Network) -> Sender:
    """One for all of a listed network, since its addresses may be forged like any others."""
    kind = SenderKind.IPV4_NETWORK if network.version == 4 else SenderKind.IPV6_NETWORK
    # Its middle, which differs for two networks that begin together.
    return Sender(kind, (int(network.network_address) + network.num_addresses // 2).to_bytes(16))
