"""Learns each request class's price: the mean time that it takes when the origin has no queue."""

from dataclasses import dataclass

from mpproxy.core.requests.admission_state import FAILED, Timing

FEW_ANSWERS = 4  # A price from fewer answers than this is not used.
_MEMORY = 100  # A price covers about this many answers, which gives it an error of about a tenth.
_YOUNG_S = 3.0
_RECENT = 32  # The failure rate and the recent mean cover about this many answers.
_MOST_WEIGHT = 4.0  # Keeps one answer at an idle moment from replacing all the others.
_OUTLIER = 4  # An answer counts as at most this many times `due_s`, so a pause does not stick.
_MOST_CLASSES = 1024


@dataclass(slots=True)
class Price:
    """Weighted means for one class, in which the requests that met the fewest others count most."""

    seconds: float = 0
    deviation_s: float = 0  # The mean distance of an answer from `seconds`.
    failure_rate: float = 0
    concurrency: float = 0  # The concurrency at which these were learned.
    answers: int = 0
    is_young: bool = True  # The class may have much slower answers, which are yet to come.
    has_fallen: bool = False  # It has just turned out to include a queue.
    #: The first answers are the quickest ones, so a new price is too low to judge lateness by.
    is_settled: bool = False
    _recent_s: float = 0  # The plain mean of the latest answers, whether or not they queued.
    _recent_deviation_s: float = 0
    weight: float = 0  # That of all the answers so far, against which a new one is weighed.
    _since: float = 0

    @property
    def due_s(self) -> float:
        """The time within which most requests are answered if there is no queue.

        The queue that this tolerates, a quarter of the price, keeps the origin's workers busy.
        """
        return 1.25 * self.seconds + 1.5 * self.deviation_s

    def learn(self, timing: Timing, is_queued: bool) -> None:
        """Takes a request that has ended. `is_queued` says that the origin may have a queue."""
        concurrency = timing.ahead + 1
        seconds = timing.seconds
        self._since = self._since or timing.began
        known_s = timing.began + seconds - self._since
        self.is_settled = self.answers >= FEW_ANSWERS and known_s > 4 * self.seconds
        self.is_young = known_s < _YOUNG_S
        if timing.state != FAILED:
            self._follow_down(seconds, concurrency)
        if self.answers >= 2 * FEW_ANSWERS:
            if is_queued and concurrency > self.concurrency:
                return
            seconds = seconds if self.is_young else min(seconds, _OUTLIER * self.due_s)
        weight = 1.0
        if self.answers >= FEW_ANSWERS:
            weight = min((self.concurrency / concurrency) ** 2, _MOST_WEIGHT)
        self.failure_rate += ((timing.state == FAILED) - self.failure_rate) * weight / _RECENT
        if timing.state == FAILED:
            return
        self.weight = min(self.weight + weight, _MEMORY)
        gain = weight / self.weight
        self.seconds += (seconds - self.seconds) * gain
        self.deviation_s += (abs(seconds - self.seconds) - self.deviation_s) * gain
        self.concurrency += (concurrency - self.concurrency) * gain
        self.answers += 1

    def _follow_down(self, seconds: float, concurrency: int) -> None:
        """A queue only adds time. So if recent answers are much quicker, the price included one."""
        gain = 1 / min(self.answers + 1, _RECENT)
        self._recent_s += (seconds - self._recent_s) * gain
        distance_s = abs(seconds - self._recent_s)
        self._recent_deviation_s += (distance_s - self._recent_deviation_s) * gain
        if self._recent_s + self._recent_deviation_s < (self.seconds + self.deviation_s) / 2:
            self.seconds, self.deviation_s = 1.2 * self._recent_s, 1.2 * self._recent_deviation_s
            self.concurrency = concurrency
            self.has_fallen = True


class Prices:
    """The prices of the request classes that were answered most recently."""

    def __init__(self, since: float = 0) -> None:
        """Only the requests that begin from `since` on are learned from."""
        self.by_class: dict[int, Price] = {}
        #: What the first answer of a class takes. A flood of random paths is judged by this.
        self.unfamiliar = Price()
        self._since = since

    def learn(self, timing: Timing, is_queued: bool) -> None:
        if timing.began < self._since:
            return
        if not (price := self.by_class.pop(timing.class_id, None)):
            price = Price()
            self.unfamiliar.learn(timing, is_queued)
        price.learn(timing, is_queued)
        self.by_class[timing.class_id] = price
        if len(self.by_class) > _MOST_CLASSES:
            del self.by_class[next(iter(self.by_class))]
