"""Spreads out the starts of a flood's slow requests.

Exports that begin together end together. Between those moments no worker comes free, so a visitor
who finds them all busy waits for a whole export. Evenly spaced, one ends every moment.
"""

from mpproxy.core.requests.admission_state import TICK_S, AdmissionState
from mpproxy.core.requests.usage import QueuedRequest

_SLOW_S = 1.5  # Half of what a person waits for a page.
_GAIN = 1.1  # A little faster than the limit allows, so that the limit is still reached.


class SlowRequestPacer:
    """One worker's part of the pacing. All the workers keep to one schedule."""

    def __init__(self, shared: AdmissionState, worker: int) -> None:
        self._shared = shared
        self._worker = worker

    def holds(self, request: QueuedRequest, now: float) -> bool:
        return bool(self._gap_s(request)) and now < max(self._shared.paced_until)

    def note_start(self, request: QueuedRequest, now: float) -> None:
        if gap_s := self._gap_s(request):
            until = self._shared.paced_until
            until[self._worker] = max(*until, now - 2 * TICK_S) + gap_s

    def _gap_s(self, request: QueuedRequest) -> float:
        """Returns the time to leave after this request's start, or zero if it is not paced."""
        limits = self._shared.limits
        if limits.is_calm:
            return 0
        price_s = self._shared.prices_s(request.class_id)[0]  # It may have come while this waited.
        return float(price_s / limits.limit / _GAIN) if price_s > _SLOW_S else 0
