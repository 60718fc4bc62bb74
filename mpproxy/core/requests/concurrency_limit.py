"""Finds an origin's concurrency limit: how many requests it can work on at once.

A limit is right when a higher one only adds delay. One that is too high costs little, and one that
is too low leaves the origin idle while visitors wait. So while there is no queue the limit
is only a generous guard, and a cut that does not make answers quicker is undone.
"""

import math
from enum import Enum
from typing import NamedTuple

from mpproxy.core.requests.admission_state import ANSWERED, FAILED, FIRST_LIMIT, Timing
from mpproxy.core.requests.cut_trial import CutTrial
from mpproxy.core.requests.queue_detector import QueueDetector, Tally

_MOST = 1 << 20
# While calm, the limit is this many times the concurrency that the origin has shown, and at least
# `_LEAST_CALM`. That bounds what a flood can queue at the origin before it is noticed.
_CALM_GAIN, _LEAST_CALM = 3, 16
_SHOWN_MEMORY_S = 60.0  # Longer than the gaps between the bursts of a quiet site.
_STANDING_S = 1.0  # Lateness that ends sooner than this was a burst.
_QUIET_S = 3.0  # With no request held for this long, the origin is calm again.
_SMALL_CUT, _DEEP_CUT = 0.85, 0.6  # The deep one is large enough for `CutTrial` to judge.
_TEST_ANSWERS = 16  # Enough to see through the noise whether a deep cut made answers quicker.
_DIP_GAP_S = 60.0  # A dip leaves the origin partly idle for about a second.
_LONGEST_HOLD_S = 30.0  # So that new capacity is found within this time.


class State(Enum):
    CALM = "calm"  # No queue has been seen, and the limit is only a guard.
    DRAIN = "drain"  # The limit has been cut, and we wait to see the queue go.
    HOLD = "hold"  # The limit is just under one that caused a queue.
    PROBE = "probe"  # The limit grows, faster and faster, until a queue shows.


class Load(NamedTuple):
    """What the workers report at one moment."""

    in_flight: int
    unpriced: int  # Those in flight of which we cannot yet tell whether they are late.
    useful: float  # The most requests in flight that the present throughput can explain.
    round_s: float  # About how long a change of the limit takes to show.
    held_for_s: float  # The time since the limit last kept a request waiting.
    is_standing: bool  # Requests have been waiting without a break.
    is_flooded: bool
    is_stalled: bool

    @property
    def is_held(self) -> bool:
        return self.held_for_s < 0.06  # A little over two of the workers' ticks.

    @property
    def is_blind(self) -> bool:
        """Whether most requests in flight may be long polls, for all that we know."""
        return 2 * self.unpriced > self.in_flight


class ConcurrencyEstimator:
    """Sets one origin's concurrency limit. `_step` has all its changes of state."""

    def __init__(self, now: float) -> None:
        self.state = State.CALM
        self.limit = float(FIRST_LIMIT)
        self.shown = 0.0  # The concurrency at which the origin has answered promptly.
        self.detector = QueueDetector()
        #: The latest verdict that found a queue, since the origin was last calm.
        self.evidence: Tally | None = None
        #: False if workers ignore the limit. A cut then changes nothing, so it proves nothing.
        self.is_enforced = True
        self._entered_at = now
        self._late_since = math.inf
        self._is_queued = False
        self._has_seen_idle = False  # The prices come from a time when no request was waiting.
        self._dipped_at, self._dipped_from = -math.inf, 0.0
        self._base = 0.0  # The limit at the latest cut.
        self._hold_rounds = 0  # Zero while the limit is only a rough guess.
        self._before_cuts = 0.0  # The limit to go back to, if cutting it was a mistake.
        self._trial = CutTrial()
        #: A cut has made answers quicker, so the queue was real.
        self.is_confirmed = False

    @property
    def is_late(self) -> bool:
        return self._late_since < math.inf

    def observe(self, timing: Timing, slack_s: float) -> None:
        counts = self.state is State.CALM or timing.ahead <= self.limit or not self.is_enforced
        self.detector.observe(timing, slack_s, is_queued=self._is_queued, counts=counts)
        if timing.state in (ANSWERED, FAILED):
            self._trial.observe(timing)

    def tick(self, now: float, gap_s: float, load: Load) -> None:
        verdict = self.detector.verdict(now)
        late = verdict if verdict and verdict.is_late else None
        self.evidence = late or self.evidence
        if self.state is not State.CALM or now - self.detector.late_at > _QUIET_S:
            load = load._replace(useful=load.useful + load.unpriced)
        if verdict and not late:
            shown = min(verdict.company / verdict.prompt, load.useful)
            self._has_seen_idle |= self.state is State.CALM and load.held_for_s > _STANDING_S
            self.shown = max(shown, self.shown) if self.state is State.CALM else shown

        self._step(now, gap_s, load, verdict)
        is_pressed = load.is_held or load.is_stalled or self.sheds
        self._is_queued = self.state is not State.CALM or is_pressed

    def _step(self, now: float, gap_s: float, load: Load, verdict: Tally | None) -> None:
        late = verdict if verdict and verdict.is_late else None
        if self._may_be_misled(now, load):
            self._dipped_at, self._dipped_from = now, load.in_flight
            self._before_cuts, self._hold_rounds = self.limit, 0
            self._cut(now, min(self.limit, load.in_flight) / 4)
            self.detector.doubt_prices()
        elif self.state is State.CALM:
            self._guard(now, gap_s, load, verdict)
            if self._has_standing_queue(now, load):
                self._before_cuts, self._hold_rounds = self.limit, 0
                self._cut(now, max(self.shown or load.in_flight / 3, load.useful / 4))
        elif load.held_for_s > _QUIET_S and load.in_flight <= self.limit:
            self._enter(State.CALM, now)
        elif self.state is State.DRAIN:
            if late and self.is_enforced:
                self._cut_deeper_or_undo(now, load)
            elif self._has_drained(now, load, verdict):
                self._enter(State.HOLD if self._hold_rounds else State.PROBE, now)
        elif late:
            self._back_off(now, late)
        elif self.state is State.HOLD:
            if now - self._entered_at > min(self._hold_rounds * load.round_s, _LONGEST_HOLD_S):
                self._enter(State.PROBE, now)
        elif load.is_held and self.limit < min(1.25 * self.shown + 1.5, load.useful):
            # The step doubles in each round. After a hold it starts small, and otherwise large.
            step = (self.limit - self._base + 1) / 2 if self._hold_rounds else max(self.limit, 4)
            self.limit = min(self.limit + step * math.log(2) * gap_s / load.round_s, _MOST)

    def _guard(self, now: float, gap_s: float, load: Load, verdict: Tally | None) -> None:
        """Keeps the limit well above what ordinary traffic needs, and notes when lateness began."""
        self.shown *= math.exp(-gap_s / _SHOWN_MEMORY_S)
        if (verdict and verdict.is_late) or load.is_stalled:
            self._late_since = min(self._late_since, now)
        if (verdict and not verdict.is_late) or (load.in_flight <= self.shown and not self.sheds):
            self._late_since, self.evidence = math.inf, None
        if self.is_late or not load.is_held:
            needed = _CALM_GAIN * (load.unpriced if self.shown else load.in_flight)
            self.limit -= max(self.limit - needed, 0) * min(gap_s, 1)
        self.limit = max(self.limit, _CALM_GAIN * self.shown, _LEAST_CALM)
        # Requests that nothing is known about, such as the first long polls, give no verdict. They
        # get more room unless other requests are late, and quickly so if those are prompt.
        tally = self.detector.light.tally
        if load.is_held and load.is_blind and not self.is_late and tally.lead < 4:
            growth = 8 if self.detector.is_prompt(now) else 2  # In each second.
            self.limit = min(self.limit * growth**gap_s, _MOST)

    @property
    def sheds(self) -> bool:
        """Whether the origin fails requests when it is full, and does not queue them."""
        return bool(self.evidence and self.evidence.is_failing)

    def _has_standing_queue(self, now: float, load: Load) -> bool:
        if now - self._late_since > _STANDING_S:
            if self.sheds or (load.is_stalled and self.shown):
                return True
            return load.is_held and not load.is_blind and (load.is_standing or self.shown > 0)
        # An origin that serves the newest request first keeps most requests prompt. Its queue shows
        # only as requests in flight that add no throughput.
        is_wasted = load.in_flight > 2 * load.useful and not load.is_blind
        is_wasted &= now - self._entered_at > 1 + 3 * load.round_s
        return is_wasted and load.is_standing and load.is_held

    def _may_be_misled(self, now: float, load: Load) -> bool:
        """Whether the prices may include a queue, as when the mbox starts during a flood.

        A dip to a quarter of the limit then shows the origin without one, as BBR's ProbeRTT does.
        """
        was_misled, self.detector.was_misled = self.detector.was_misled, False
        in_use = min(self.limit, load.in_flight)
        if self._has_seen_idle or not load.is_held or load.in_flight <= _LEAST_CALM:
            return False
        if was_misled and not self.shown:
            return now - self._dipped_at > 1
        learned_at = self.detector.learned_at(now)
        is_near = _LEAST_CALM < in_use < 2.2 * learned_at
        is_new = learned_at < self._dipped_from / 3 or now - self._dipped_at > _DIP_GAP_S
        is_settled = self.state is State.HOLD or now - self._entered_at > 1 + 3 * load.round_s
        is_due = is_near and is_new and is_settled and self.state is not State.DRAIN
        return is_due and load.is_flooded

    def _has_drained(self, now: float, load: Load, verdict: Tally | None) -> bool:
        """Whether answers are prompt again, or too few requests come for any verdict."""
        if now - self._dipped_at < 0.5 + 2 * load.round_s:
            return False  # The prices need the answers from a whole dip.
        if verdict:
            return not verdict.is_late
        is_long = now - max(self._entered_at, self.detector.late_at) > _QUIET_S + load.round_s
        return is_long and load.in_flight <= self.limit + 1 and not load.is_stalled

    def _back_off(self, now: float, late: Tally) -> None:
        """Cuts the limit a little. It is held much longer if a probe has gained nothing."""
        self._before_cuts = self.limit
        limit = round(_SMALL_CUT * self.limit)
        if self.state is State.PROBE:
            # A light sender's prompt request needed a worker of its own, which is to stay free.
            limit = max(round(self.shown) - late.is_light, int(self._base))
        limit = min(limit, int(self.limit) - 1)
        is_again = self.state is State.PROBE and limit < 1.1 * self._base + 2
        self._hold_rounds = min(max(4 * self._hold_rounds, 32), 256) if is_again else 4
        self._cut(now, limit)

    def _cut_deeper_or_undo(self, now: float, load: Load) -> None:
        """Acts on lateness that has outlasted a cut, once enough requests have been answered."""
        waited_s = now - self._entered_at
        enough = _TEST_ANSWERS if waited_s < 2 + load.round_s else _TEST_ANSWERS // 4
        if self._trial.answers < enough or waited_s < 2 * load.round_s:
            return
        has_helped = self._trial.has_helped()
        if has_helped is False:
            self.detector.relearn(now)
            self._has_seen_idle = False
            self.limit = self.shown = self._before_cuts
            self._hold_rounds = 1
            self._base = self.limit
            self._enter(State.PROBE if self.is_confirmed else State.CALM, now)
            return
        if has_helped:
            self._trial.end()
            self._before_cuts, self.is_confirmed = self.limit, True
        self._cut(now, (_SMALL_CUT if self._hold_rounds > 4 else _DEEP_CUT) * self.limit)
        self._hold_rounds //= 4

    def _cut(self, now: float, limit: float) -> None:
        self.limit = self._base = max(int(min(limit, self.limit)), 1)
        self.detector.restart(now)
        self._trial.note_cut(now, min(self._late_since, now - 1))
        self._enter(State.DRAIN, now)

    def _enter(self, state: State, now: float) -> None:
        self.state = state
        self._entered_at = now
        self._late_since = math.inf
        if state is State.CALM:
            self.evidence = None
        if state is not State.DRAIN:
            self.is_confirmed = state is not State.CALM
            self._trial.end()
