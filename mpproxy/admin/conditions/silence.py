"""Tells an origin that has hung from one that is slow, or holds long polls. No I/O and no clock.

From outside, all three are a request with no answer. So a silence is first put to the test with a
probe, and counts as a hang only if the probe gets no answer either.
"""

from dataclasses import dataclass

from mpproxy.state.origin_states import SLOW_S

# This leaves a probe 1.5 s, and the dashboard another 1.5 s to turn red within 5 s of a hang.
_HUNG_S = 3.5
_MARGIN = 1.5  # A slow origin may take this many times as long as it took for the last probe.
_QUICK_AGAIN_S = 30.0  # An origin that has answered only quickly for this long is no longer slow.


@dataclass(slots=True)
class Silence:
    """One origin's unanswered requests. Times are by the monotonic clock."""

    since: float = 0  # When the first request that is not accounted for was sent, or zero.
    unanswered_since: float = 0  # The same, but a probe's answer does not account for a request.
    _asked_at: float = 0
    _probe_s: float = 0  # How long the origin took to answer the latest probe.
    _probed_at: float = 0

    def observe(self, asked_at: float, answered_at: float, slow_at: float) -> None:
        """Takes the times of the same names from the origin's `OriginHealth`."""
        if answered_at >= self.since:
            self.since = 0
        if answered_at >= self.unanswered_since:
            self.unanswered_since = 0
        if asked_at != self._asked_at and asked_at > answered_at:
            self.since = self.since or asked_at
            self.unanswered_since = self.unanswered_since or asked_at
        self._asked_at = asked_at
        if answered_at - max(slow_at, self._probed_at) > _QUICK_AGAIN_S:
            self._probe_s = 0

    def note_probe(self, took_s: float, now: float) -> None:
        """The origin has answered a probe, or refused it. Either way, it has not hung."""
        self.since = 0
        self._probe_s = took_s
        self._probed_at = now

    def needs_probe(self, now: float) -> bool:
        return bool(self.since) and now - self.since >= self._patience_s

    def is_waiting(self, now: float) -> bool:
        return bool(self.unanswered_since) and now - self.unanswered_since >= self._limit_s

    def hung_s(self, now: float) -> float:
        """Returns for how long the origin has been silent if it has hung, and otherwise zero."""
        return now - self.since if self.since and now - self.since >= self._limit_s else 0

    @property
    def _patience_s(self) -> float:
        return max(SLOW_S, _MARGIN * self._probe_s)

    @property
    def _limit_s(self) -> float:
        return max(_HUNG_S, self._patience_s + _MARGIN * self._probe_s)
