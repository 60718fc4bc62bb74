"""What a policy is told about the senders."""

from dataclasses import dataclass, replace
from ipaddress import ip_network

import numpy as np
from numpy.typing import NDArray

from mpproxy.core.senders.identity import SenderKind
from mpproxy.core.senders.snapshot import Snapshot
from mpproxy.core.senders.table import Floats, Indices, Rows

Flags = NDArray[np.bool_]


@dataclass(frozen=True, slots=True)
class Claims:
    """Arrays with one entry for each active sender. Rates are in the unit of the capacity."""

    demand: Floats  # The rate that it asks for. Infinite if it would use more than it has.
    delivered: Floats  # The rate that it has recently been getting. Zero for a newcomer.
    loss: Floats  # The fraction of its traffic that has lately been lost or refused.
    weight: Floats  # 1, unless its tier or an IPv6 aggregate with many senders changes it.
    _rows: Rows | Snapshot
    _indices: Indices
    #: In a fleet, how many senders each entry stands for: under 1 for a sender that also uses other
    #: mboxes, and over 1 for an entry in a peer's sample.
    _scale: Floats | None = None

    def __len__(self) -> int:
        return len(self.demand)

    @property
    def asn(self) -> NDArray[np.uint32]:
        """Each sender's AS number, or zero if it is not known."""
        return self._column("asn")

    def within(self, network: str) -> Flags:
        """Returns a mask of the senders that are in a network, such as "198.51.100.0/24"."""
        parsed = ip_network(network)
        mask = np.frombuffer(int(parsed.netmask).to_bytes(16), np.uint8)
        start = np.frombuffer(int(parsed.network_address).to_bytes(16), np.uint8)
        kinds = (
            (SenderKind.IPV4, SenderKind.IPV4_NETWORK)
            if parsed.version == 4
            else (SenderKind.IPV6, SenderKind.IPV6_NETWORK)
        )
        inside: Flags = (self._column("key") & mask == start).all(axis=1)
        return inside & np.isin(self._column("kind"), kinds)

    @property
    def _own_weight(self) -> Floats:
        """The weights without the fleet's scaling."""
        return self.weight if self._scale is None else self.weight / self._scale

    def _column(self, name: str) -> Rows:
        values: Rows = self._rows[name][self._indices]
        return values

    def _only(self, chosen: Flags) -> "Claims":
        if chosen.all():
            return self
        return replace(
            self,
            **{
                name: getattr(self, name)[chosen]
                for name in ("demand", "delivered", "loss", "weight", "_indices", "_scale")
                if getattr(self, name) is not None
            },
        )
