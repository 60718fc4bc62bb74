"""What can become of a packet. The values are the spellings in logs and docs."""

from enum import StrEnum


class Verdict(StrEnum):
    """The policer's decision on one packet."""

    PRIVILEGED = "privileged"
    BEST_EFFORT = "best_effort"
    DROP_OVER_SHARE = "drop_over_share"
    DROP_QUEUE_FULL = "drop_queue_full"
    DROP_STRANGER = "drop_stranger"


class Refusal(StrEnum):
    """Why a packet, a capability or a piece of feedback was not believed."""

    MALFORMED = "malformed"
    UNKNOWN_MBOX = "unknown_mbox"
    WRONG_KEY = "wrong_key"
    FORGED = "forged"
    STALE = "stale"
    REPEATED = "repeated"
    UNPROTECTED = "unprotected"
    CONGESTION_MARK = "congestion_mark"
    BEHIND_NAT = "behind_nat"
    NO_WAY_BACK = "no_way_back"
    FRAGMENT = "fragment"
    OVERSIZED = "oversized"
    MARTIAN = "martian"
    BLOCKED = "blocked"
    # The eBPF engine's alone.
    SHUNNED = "shunned"
    WRONG_PORTS = "wrong_ports"
    DIRECT_HIT = "direct_hit"
    ENGINE_BUSY = "engine_busy"


class Malformed(ValueError):
    """The one exception that a parser in this package raises."""

    def __init__(self, message: str, reason: Refusal = Refusal.MALFORMED) -> None:
        super().__init__(message)
        self.reason = reason
