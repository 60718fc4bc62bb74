"""Finds an origin's concurrency limit: how many requests it can work on at once.

A limit is right when a higher one only adds delay. One that is too high costs little, and one that
is too low leaves the origin idle while visitors wait. So the limit is only a generous guard until a
queue has stood. It is then found by a search, and cuts that make no answer quicker are undone.
"""

import math
from enum import Enum

from mpproxy.core.requests.admission_state import FIRST_LIMIT
from mpproxy.core.requests.cut_trial import CutTrial
from mpproxy.core.requests.guard import GAIN, Guard
from mpproxy.core.requests.load import Load
from mpproxy.core.requests.queue_detector import QueueDetector, Tally

_STANDING_S = 1.0  # A queue that ends sooner than this was a burst.
_NOTICED_S = 0.1  # A shorter wait at the mbox is no reason to search.
# A flood fills the free workers first, so some answers are prompt with more in flight than chance
# explains: this many deviations. When pages become slower, all are late at once.
_CHANCE, _FILLED_S = 4, 4.0
_RELEARN_GAP_S = 30.0  # A queue that comes back sooner than this after a slowdown is real.
_QUIET_S = 3.0  # With no request held for this long, the origin is calm again.
# What a cut keeps. A cut shows only when the origin has worked off its queue, and a step up shows
# at once, so the first cut is deep. The small one is for when some requests are still prompt.
_FIRST_CUT, _DEEP_CUT, _SMALL_CUT = 1 / 3, 0.6, 0.85
_FIRST_STEP, _SMALL_STEP = 1 / 8, 1 / 20  # After a cut and after a hold, as parts of the limit.
_BOLD_STEP = 0.7  # While the cut may well have been a mistake, and a step too far costs little.
_STEP_GROWTH = 1.5
_SHORTEST_HOLD_S, _LONGEST_HOLD_S = 2.0, 30.0  # New capacity is found within the longest.
_HOLD_REQUESTS = 8  # A probe may delay visitors by one slow request, so a hold outlasts this many.
_DIP, _DIP_GAP_S, _LEAST_DIPPED = 1 / 4, 60.0, 8  # A dip leaves the origin partly idle.


class State(Enum):
    CALM = "calm"  # No queue has stood, and the limit is only a guard.
    DRAIN = "drain"  # The limit has been cut, and we wait to see the queue go.
    PROBE = "probe"  # The limit has been raised, and we wait to see whether a queue comes.
    HOLD = "hold"  # The limit is just under one that caused a queue.


class ConcurrencyEstimator:
    """Sets one origin's concurrency limit."""

    def __init__(self) -> None:
        self.state = State.CALM
        self.limit = FIRST_LIMIT
        self.guard = Guard()
        self.detector = QueueDetector()
        self.trial = CutTrial()
        #: The latest verdict that found a queue, since there last was none while calm.
        self.evidence: Tally | None = None
        #: False if workers ignore the limit. A cut then changes nothing, so it proves nothing.
        self.is_enforced = True
        #: A cut has made answers quicker, so the queue was real.
        self.is_confirmed = False
        self._since = 0.0  # When the state began. While calm, when a queue began to stand.
        self._good, self._bad = 0, math.inf  # The limit before a probe, and one that is too high.
        self._step = self._hold_s = 0.0
        self._dipped_at = self._relearned_at = self._filled_at = -math.inf
        self._dipped_from = 0

    @property
    def sheds(self) -> bool:
        """Whether the origin fails requests when it is full, and does not queue them."""
        return bool(self.evidence and self.evidence.is_failing)

    def tick(self, now: float, gap_s: float, load: Load) -> None:
        verdict = self.detector.verdict(now, is_probing=self.state is State.PROBE)
        if self.state is State.CALM:
            self.guard.tick(now, gap_s, load, verdict, self.detector.is_doubtful)
            self.limit, self.evidence = int(self.guard.limit), self.guard.late
            if self.detector.most_prompt > load.usual + _CHANCE * math.sqrt(load.usual) + 2:
                self._filled_at = now
            if self._has_standing_queue(now, gap_s, load):
                self._begin_search(now, load)
        elif load.held_for_s > _QUIET_S and load.in_flight <= self.limit:
            self._calm_down(now)
        elif verdict and self._were_cuts_mistaken(verdict):
            self._relearn(now)
            self._enter(State.DRAIN, now)
        elif verdict and verdict.is_late:
            self.evidence = verdict
            if round(verdict.concurrency) <= self.limit and self.is_enforced:
                self._back_off(now, load, verdict)
        elif verdict:
            self._advance(now, load, verdict)

    def _has_standing_queue(self, now: float, gap_s: float, load: Load) -> bool:
        is_full = load.slow > 0 if load.is_stalled else self.sheds
        if not self.evidence or (load.is_free and not is_full):
            self._since = now
        elif load.is_stalled and not is_full:
            self._since += gap_s  # With only quick requests in flight, it may be a pause.
        return now - self._since > _STANDING_S and (is_full or load.waited_s > _NOTICED_S)

    def _begin_search(self, now: float, load: Load) -> None:
        """Cuts the limit, unless the likelier cause is that the site's pages have become slower."""
        had_filled = not self.guard.has_seen_prompt or now - self._filled_at < _FILLED_S
        is_suspect = had_filled or load.is_surging or load.slow or self.sheds
        if is_suspect or now - self._relearned_at < _RELEARN_GAP_S:
            self.limit, self._hold_s = min(self.limit, max(load.in_flight, 1)), 0
            shown = self.limit if self.guard.has_seen_prompt else min(self.limit, FIRST_LIMIT)
            self._cut(now, load, _FIRST_CUT * shown)
        else:
            self._relearn(now)
            self._calm_down(now)

    def _were_cuts_mistaken(self, verdict: Tally) -> bool:
        if (has_helped := self.trial.has_helped()) is not None:
            self.is_confirmed |= has_helped
            self.trial.end()
        return has_helped is False and (verdict.is_late or not self.is_confirmed)

    def _relearn(self, now: float) -> None:
        self.detector.relearn()
        self._relearned_at, self._hold_s, self.is_confirmed = now, 0, False

    def _advance(self, now: float, load: Load, prompt: Tally) -> None:
        """Takes a step toward the limit that is known to be too high, or holds just under it."""
        is_near = self._bad - self.limit <= max(_SMALL_STEP * self.limit, 1)
        if self.limit < (shown := min(int(prompt.concurrency), load.slow)):
            # Answers were prompt beside these slow requests, so they are no queue, but long polls.
            self.limit, self._bad = shown, math.inf
        elif self.state is not State.HOLD and is_near and self._hold_s:
            self._enter(State.HOLD, now)
        elif self.state is State.HOLD and now - self._since < self._hold_s:
            return
        elif load.in_flight >= self.limit:
            if not (self.is_confirmed or self._hold_s or load.slow_s > _STANDING_S):
                self._bad, self._step = math.inf, _BOLD_STEP * self.limit
            elif is_near:
                self._bad, self._step = math.inf, _SMALL_STEP * self.limit
            self._good = self.limit
            self.limit += int(max(min(self._step, self.limit, (self._bad - self.limit) / 2), 1))
            self._step = _STEP_GROWTH * max(self._step, 0.5)
            self._enter(State.PROBE, now)

    def _back_off(self, now: float, load: Load, late: Tally) -> None:
        if self.state is not State.DRAIN:
            # Each probe that gains nothing doubles the hold.
            doubled_s = 2 * self._hold_s if self.state is State.PROBE else 0
            least_s = _SHORTEST_HOLD_S + _HOLD_REQUESTS * load.slow_s
            self._hold_s = min(max(doubled_s, least_s), _LONGEST_HOLD_S)
        if self.state is State.PROBE:
            self._cut(now, load, self._good)
        elif late.is_mixed:
            self._cut(now, load, min(round(_SMALL_CUT * self.limit), self.limit - 1))
        else:
            self._cut(now, load, _DEEP_CUT * self.limit)

    def _cut(self, now: float, load: Load, limit: float) -> None:
        if self._must_dip(now, load):
            self._dipped_at, self._dipped_from, self._hold_s = now, self.limit, 0
            limit = min(limit, _DIP * self.limit)
        self.trial.note_cut(now, self.limit)
        self._bad, self.limit = self.limit, max(int(limit), 1)
        self._step = _FIRST_STEP * self.limit
        self._enter(State.DRAIN, now)

    def _must_dip(self, now: float, load: Load) -> bool:
        """Whether the baselines may include a queue, as when the mbox starts during a flood.

        A dip of the limit then shows the origin without one, as BBR's ProbeRTT does.
        """
        measured_at = self.evidence.baseline_concurrency if self.evidence else 0
        is_new = self.limit < self._dipped_from / 2 or now - self._dipped_at > _DIP_GAP_S
        return load.is_flooded and is_new and _LEAST_DIPPED < self.limit < 2 * measured_at

    def _calm_down(self, now: float) -> None:
        self.guard.reset(GAIN * self.limit)
        self.limit, self.evidence, self.is_confirmed = int(self.guard.limit), None, False
        self.trial.end()
        self._enter(State.CALM, now)

    def _enter(self, state: State, now: float) -> None:
        if state is not State.HOLD:
            self.detector.restart(now, 0 if state is State.CALM else self.limit)
        self.state, self._since = state, now
