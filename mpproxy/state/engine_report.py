"""What an engine says of itself, twice a second."""

from typing import NamedTuple

from mpproxy.core.base.memory import Memory, Process
from mpproxy.state.shared_value import MB, SharedValue, json_codec


class LinkReport(NamedTuple):
    """Rates are bytes a second."""

    chm: str
    sites: list[str]
    trouble: str  # "silent" or "wrong_key", if no feedback comes back.
    capacity: float  # A lower bound, unless the link `is_full`.
    is_full: bool
    demand: float
    slr: float
    mtu: int
    working_mtu: int
    clock_lead_s: int | None  # Of the CHM's over ours.
    verdicts: dict[str, int]
    shared_with: list[str]  # The other mboxes behind the same bottleneck.


class EngineReport(NamedTuple):
    at_s: float  # By the monotonic clock.
    pid: int = 0
    engine: str = ""
    queues: tuple[int, ...] = ()  # Its NFQUEUEs' numbers.
    links: tuple[LinkReport, ...] = ()
    # A CHM's alone.
    refused: dict[str, int] = {}  # noqa: RUF012
    #: By address: the bytes that each mbox has delivered, and the seconds since it was heard.
    mboxes: dict[str, tuple[int, float | None]] = {}  # noqa: RUF012


def shared_engine_report(memory: Memory) -> SharedValue[EngineReport]:
    codec, never = json_codec(EngineReport), EngineReport(float("-inf"))
    return SharedValue(memory, "engine report", Process.ENGINE, codec, never, 16 * MB)
