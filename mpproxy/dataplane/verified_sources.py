"""Finds the row of a pass-through packet's source, and requests rows for newly verified sources."""

import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from ipaddress import ip_address
from itertools import islice

from mpproxy.auth.tokens import Tokens
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.base.addresses import Network
from mpproxy.core.base.keys import TunnelKeys
from mpproxy.core.base.units import SECOND
from mpproxy.core.senders.blocklist import Blocklist
from mpproxy.core.senders.identity import Sender, SenderKind, SenderProfile
from mpproxy.core.senders.row_allocator import ROW_REPLY, row_request
from mpproxy.core.senders.table import SenderTable
from mpproxy.runtime.sender_classifier import SenderClassifier
from mpproxy.state.shared_value import SharedValue

_CACHED_SOURCES = 4096
_NETWORKS_AT_ONCE = 256  # About as many requests as the row allocator's channel holds.


class RowRequester:
    """Asks the row allocator for rows without waiting. The sender's later packets find the row."""

    def __init__(self, channel: socket.socket) -> None:
        self._channel = channel
        self._asked: set[bytes] = set()

    def ask(self, site: int, sender: SenderProfile) -> None:
        """Requests a row, at most once between two calls of `tick`."""
        if (message := row_request(site, sender)) not in self._asked:
            self._asked.add(message)
            with suppress(OSError):  # A later packet or refresh repeats the request.
                self._channel.send(message, socket.MSG_DONTWAIT)

    def tick(self) -> None:
        """Allows each request to be made again, and discards the allocator's replies."""
        self._asked.clear()
        with suppress(OSError):
            while self._channel.recv(ROW_REPLY.size, socket.MSG_DONTWAIT):
                pass


class VerifiedSources:
    """The addresses that have passed one site's gate, within the lifetime of a token."""

    def __init__(self, config: MboxConfig, number: int, table: SenderTable) -> None:
        site = config.numbered[number]
        self._site_number = number
        self._table = table
        self._prefix_lengths = config.senders.prefix_lengths()
        self._lifetime_s = site.redirect.lifetime // SECOND
        self._has_strong_proof = config.has_strong_proof(site)

    def verified_row(self, source: bytes, now_ns: int) -> int | None:
        """Returns the index of the source's row, or None if the source is not verified.

        If the site asks for more proof than a redirect, a source that has only followed a redirect
        has a weak row. That row counts too.
        """
        sender = self._prefix_lengths.sender_at(source)
        index = self._fresh_row(sender, now_ns)
        return index or (
            self._fresh_row(sender.weakened(), now_ns) if self._has_strong_proof else None
        )

    def _fresh_row(self, sender: Sender, now_ns: int) -> int | None:
        """Returns the sender's row, unless it last passed the gate over a token's lifetime ago."""
        index = self._table.find_sender(self._site_number, sender)
        if index and now_ns // SECOND - self._table.activity[index].requested_s <= self._lifetime_s:
            return index
        return None


class PassthroughSources(VerifiedSources):
    """One site's `SourceTable` for the `PassthroughForwarder`.

    A listed network is one in the site's `passthrough.networks`. It needs no verification, and all
    its addresses share one row.
    """

    def __init__(
        self,
        config: MboxConfig,
        number: int,
        table: SenderTable,
        row_requester: RowRequester,
        blocks: SharedValue[Blocklist] | None = None,
    ) -> None:
        super().__init__(config, number, table)
        self._row_requester = row_requester
        self._blocks = blocks
        self.apply_config(config)

    def apply_config(self, config: MboxConfig) -> None:
        site = config.numbered[self._site_number]
        assert site.passthrough and site.tunnel
        self._host = site.host
        self._classifier = SenderClassifier(config, site, self._blocks)
        self._listed = site.passthrough.networks
        self._unvisited: Iterator[Network] = iter(())  # See `request_network_rows`.
        self._listed_profile = lru_cache(_CACHED_SOURCES)(self._look_up_listed)
        self._mbox_tokens = Tokens(config.secrets)
        self._victim_gate_tokens = Tokens([TunnelKeys(site.tunnel.key_file.value).gate])

    def row_of(self, source: bytes, now_ns: int) -> int | None:
        """Returns the source's row, or else its listed network's, or else None.

        If the listed network has no row yet, this requests one.
        """
        if (index := self.verified_row(source, now_ns)) or not self._listed:
            return index
        if not (profile := self._listed_profile(source)):
            return None
        if (index := self._table.find(self._site_number, profile)) is None:
            self._row_requester.ask(self._site_number, profile)
        return index

    def is_blocked(self, source: bytes) -> bool:
        classifier = self._classifier
        return classifier.has_blocks and not classifier.of(source)

    def request_network_rows(self) -> None:
        """Requests rows that listed networks lack, since the eBPF datapath cannot.

        Each call goes on through the list from where the last one stopped.
        """
        if not (networks := list(islice(self._unvisited, _NETWORKS_AT_ONCE))):
            self._unvisited = iter(self._listed)
            networks = list(islice(self._unvisited, _NETWORKS_AT_ONCE))
        for sender in map(self._profile_of, networks):
            if self._table.find(self._site_number, sender) is None:
                self._row_requester.ask(self._site_number, sender)

    def key_of(self, source: bytes) -> bytes:
        """Returns a key that is the same for all the addresses of one sender."""
        return self._prefix_lengths.sender_at(source).key

    def report_server_name(self, source: bytes, server_name: str, now_ns: int) -> None:
        """Enrols the source if its ClientHello's server name begins with a valid token."""
        token, _, host = server_name.removesuffix(".").partition(".")
        sender = self._prefix_lengths.sender_at(source)
        now_s = int(time.time())
        # The victim's gate may serve hosts that we do not know, so its tokens count for any host.
        issuers = [self._victim_gate_tokens] + [self._mbox_tokens] * (host == self._host)
        if any(tokens.expiry_s(token, host, sender) > now_s for tokens in issuers):
            self.enrol(source)

    def enrol(self, source: bytes) -> None:
        """Requests a row for a source that has followed a redirect, unless it is blocked.

        The row is a weak one if the site asks for more proof than that.
        """
        if sender := self._classifier.of(source):
            self._row_requester.ask(
                self._site_number, sender.weakened() if self._has_strong_proof else sender
            )

    def _look_up_listed(self, source: bytes) -> SenderProfile | None:
        around = self._listed.around(ip_address(source))
        return self._profile_of(around[0]) if around else None

    def _profile_of(self, network: Network) -> SenderProfile:
        """Returns a listed network's profile, with the tier and the AS of its first address."""
        identity = sender_of(network)
        first = self._classifier.of(network.network_address.packed)
        return SenderProfile(identity, first.tier, first.asn) if first else SenderProfile(identity)


def sender_of(network: Network) -> Sender:
    """Returns the one sender that stands for a whole listed network.

    Its addresses are not verified, so an attacker could forge many of them to get many shares.
    """
    kind = SenderKind.IPV4_NETWORK if network.version == 4 else SenderKind.IPV6_NETWORK
    # The key is the middle address, since 10.0.0.0/8 and 10.0.0.0/16 have the same first address.
    return Sender(kind, (int(network.network_address) + network.num_addresses // 2).to_bytes(16))
