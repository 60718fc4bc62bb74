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
        self._limits = shared.limits
        self._until = shared.paced_until
        self._worker = worker

    def holds(self, request: QueuedRequest, now: float) -> bool:
        return self._is_paced(request) and now < max(self._until)

    def note_start(self, request: QueuedRequest, now: float) -> None:
        if self._is_paced(request):
            gap_s = request.price_s / self._limits.limit / _GAIN
            self._until[self._worker] = max(*self._until, now - 2 * TICK_S) + gap_s

    def _is_paced(self, request: QueuedRequest) -> bool:
        is_slow = request.price_s > _SLOW_S
        return bool(is_slow and self._limits.is_ranked and not request.usage.is_light)
