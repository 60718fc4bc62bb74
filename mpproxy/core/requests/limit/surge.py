"""Tells whether more is being asked of an origin than usual.

An origin has a queue in any burst of a busy day, and holding requests back then only adds delay.
So a queue is a reason for a limit only when the demand behind it is unusual.
"""

from mpproxy.core.requests.load import Load

# A cumulative sum (CUSUM) of the bursts of requests beyond this multiple of their usual rate.
# Random arrivals seldom reach the threshold, and then only for a moment.
_MARGIN, _THRESHOLD = 1.3, 15
_MEMORY_S = 30.0
# A backlog is growing if it has gained a quarter after this long, and never halved. A pause
# is shorter.
_GROWTH, _GROWTH_S = 1.25, 4.0
# A burst or a pause queues up to this many seconds of the usual requests. The rest wait at the
# mbox, and are a surge once they have waited this long.
_QUEUE_S, _OVERFLOW_S = 6.0, 2.0


class SurgeDetector:
    """Learns the usual demand while nothing queues, and compares the present with it."""

    def __init__(self) -> None:
        self.has_many_slow = False  # Far more slow requests are in flight than usual.
        self.is_surging = False  # That, or more requests arrive, or the origin's backlog grows.
        self.usual = 0.0  # The mean number of quick requests in flight, when none queues.
        # The same without assets. A page's assets queue behind each other even in calm times.
        self.usual_pages = 0.0
        self._answer_rate = self._usual_rate = self._usual_slow = self._excess = 0.0
        self._known_s = 0.5
        self._queued_s = self._backlog = 0.0
        self._is_growing = False

    @property
    def most_queued(self) -> float:
        """The longest queue that ordinary traffic builds at the origin."""
        return _QUEUE_S * self._answer_rate

    def tick(self, gap_s: float, load: Load, is_queued: bool) -> None:
        """`is_queued` says that the origin has a queue."""
        bursts, usual = load.work.bursts, self._usual_rate * gap_s
        most = 3 * _THRESHOLD + self._usual_rate / 2  # So a surge is forgotten soon after it ends.
        self._excess = min(max(self._excess + bursts - _MARGIN * usual, 0), most)
        self._watch_the_backlog(gap_s, load.in_flight if is_queued else 0)
        self.has_many_slow = load.slow > 2 * self._usual_slow + 3
        is_backlogged = self._is_growing or (is_queued and load.waited_s > _OVERFLOW_S)
        self.is_surging = self._excess > _THRESHOLD or self.has_many_slow or is_backlogged
        is_quiet = load.is_free and not is_queued
        if (is_quiet and not self.has_many_slow) or not self.is_surging:
            self._known_s = min(self._known_s + gap_s, _MEMORY_S)
            self._usual_rate += (bursts - usual) / self._known_s
            self._answer_rate += (load.work.answers - self._answer_rate * gap_s) / self._known_s
        if is_quiet and not self.is_surging:
            quick = max(load.in_flight - load.unproven, 0)
            self.usual += (quick - self.usual) * gap_s / self._known_s
            pages = max(quick - load.assets, 0)
            self.usual_pages += (pages - self.usual_pages) * gap_s / self._known_s
        if is_quiet:
            self._usual_slow += (load.slow - self._usual_slow) * gap_s / self._known_s

    def _watch_the_backlog(self, gap_s: float, backlog: int) -> None:
        has_drained = 2 * backlog <= self._backlog
        self._queued_s = 0 if has_drained else self._queued_s + gap_s
        if has_drained or backlog > _GROWTH * self._backlog:
            self._backlog = backlog
            self._is_growing = self._queued_s > _GROWTH_S
