"""What is simulated."""

from dataclasses import dataclass, field, replace
from typing import Any

from mpproxy.core.link.parameters import Parameters
from mpproxy.core.link.policer import FULL_PACKET_BYTES

_PAPERS_LINK_BIT, _ATTACKERS_TO_A_CLIENT = 40e9, 10


@dataclass(frozen=True)
class Scenario:
    """By default, the testbed's."""

    attack: str = "reactive"
    profile: str = "default"  # Or paper, or none.
    policy: str = "per_sender"
    clients: int = 1
    attackers: int = 9
    flows: int = 20  # Of each attacker that is reactive.
    rate_bit: float = 20e6
    round_trip_ms: int = 100
    buffer_ms: float = 50
    is_terminated: bool = False  # TCP begins at the front end, which paces it.
    mboxes: int = 1
    links: int = 1  # The mboxes take turns at them, and each has that rate.
    coordinate: bool = False
    settle_s: int = 10
    measure_s: int = 20
    parameters: Parameters = field(default_factory=Parameters)
    seed: int = 1
    # For the studies of single departures from the paper.
    without: str = ""
    client_packet_bytes: int = FULL_PACKET_BYTES
    light_senders: int = 0  # Each sends five packets a second.
    outage_s: int = 0  # Of the link, in the middle of settling.


def at_scale(attackers: float, nodes: int, **settings: Any) -> Scenario:
    """So many nodes stand for a botnet and its victim's clients, on a link that is cut to match."""
    clients = round(nodes / (_ATTACKERS_TO_A_CLIENT + 1))
    rate_bit = _PAPERS_LINK_BIT * (nodes - clients) / attackers
    times = max(round(attackers / 2e6), 1)  # At ten million, a share is a packet in three seconds.
    usual = Scenario(clients=clients, attackers=nodes - clients, flows=10, rate_bit=rate_bit)
    return replace(replace(usual, settle_s=15 * times, measure_s=60 * times), **settings)
