"""What the workers report about one origin at one moment."""

from typing import NamedTuple

from mpproxy.core.requests.admission_state import WorkerTotals

_HELD_S = 0.06  # A little over two of the workers' ticks.
_FREE_S = 0.25  # A queue that is empty for less than this is still standing.


class Load(NamedTuple):
    in_flight: int  # Apart from the quick lane's.
    slow: int  # Those over a second old, unless their class is known to be quicker.
    unproven: int  # Those whose class is not known to be quick, whatever their age.
    assets: int  # Those that follow a page.
    slow_s: float  # What the slower requests in flight should cost.
    held_for_s: float  # The time since the limit last kept a request waiting.
    waited_s: float  # How long the oldest waiting request has waited.
    work: WorkerTotals  # Since the last report.
    is_flooded: bool
    is_stalled: bool  # The origin has stopped answering.
    in_line: int = 0  # The senders that have been turned away, and are due back.
    is_enforced: bool = True  # False in a dry run, when no request really waits.

    @property
    def is_held(self) -> bool:
        return self.held_for_s < _HELD_S

    @property
    def is_free(self) -> bool:
        """Whether the mbox's own queue has gone."""
        return self.held_for_s > _FREE_S
