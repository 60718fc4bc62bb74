"""What is simulated."""

from dataclasses import dataclass, field, replace
from typing import Any

from mpproxy.core.link.parameters import Parameters
from mpproxy.core.link.policer import FULL_PACKET_BYTES

_PAPERS_LINK_BIT = 40e9
_ATTACKERS_TO_A_CLIENT = 10


@dataclass(frozen=True)
class Scenario:
    """The defaults match the testbed's link flood, with a round trip of 100 ms."""

    attack: str = "reactive"
    profile: str = "default"  # Or paper, or none.
    policy: str = "per_sender"
    clients: int = 1
    attackers: int = 9
    flows: int = 20  # TCP flows for each attacker, in the reactive attack.
    rate_bit: float = 20e6
    round_trip_ms: int = 100
    buffer_ms: float = 50
    is_terminated: bool = False  # TCP begins at the front end, which paces it.
    mboxes: int = 1
    links: int = 1  # Mboxes are assigned to links in turn. Each link has `rate_bit`.
    coordinate: bool = False
    settle_s: int = 10
    measure_s: int = 20
    parameters: Parameters = field(default_factory=Parameters)
    seed: int = 1
    # For the studies of single departures from the paper.
    without: str = ""
    client_packet_bytes: int = FULL_PACKET_BYTES
    light_senders: int = 0  # Each sends five packets a second.
    outage_s: int = 0  # The link is down for this long, from the middle of `settle_s`.


def at_scale(attackers: float, nodes: int, **settings: Any) -> Scenario:
    """Scales a botnet of `attackers` and its victim's clients down to `nodes` simulated senders.

    The link shrinks in proportion, so each sender's fair share is what it would be at full size.
    """
    clients = round(nodes / (_ATTACKERS_TO_A_CLIENT + 1))
    rate_bit = _PAPERS_LINK_BIT * (nodes - clients) / attackers
    times = max(round(attackers / 2e6), 1)  # At ten million, a share is a packet in three seconds.
    usual = Scenario(clients=clients, attackers=nodes - clients, flows=10, rate_bit=rate_bit)
    return replace(replace(usual, settle_s=15 * times, measure_s=60 * times), **settings)
