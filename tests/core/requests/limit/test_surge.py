"""Only demand that is out of the ordinary counts as a surge."""

import random

from mpproxy.core.requests.admission_state import WorkerTotals
from mpproxy.core.requests.limit.surge import SurgeDetector
from mpproxy.core.requests.load import Load

GAP_S = 0.025
QUIET = Load(2, 0, 0, 0, 0.02, 9, 0, WorkerTotals(), False, False)


def feed(surge, seconds, rate, backlog=lambda _: 0):
    """Returns for how many seconds it found a surge."""
    draws = random.Random(rate)
    found_s = 0
    for tick in range(int(seconds / GAP_S)):
        bursts = sum(draws.random() < rate * GAP_S / 20 for _ in range(20))
        queued = int(backlog(tick * GAP_S))
        load = QUIET._replace(in_flight=2 + queued, work=WorkerTotals(bursts=bursts))
        surge.tick(GAP_S, load, queued > 0)
        found_s += surge.is_surging * GAP_S
    return found_s


def settled():
    feed(surge := SurgeDetector(), 30, 40)
    return surge


def test_twice_the_usual_rate_is_a_surge_and_random_arrivals_seldom_are():
    surge = settled()
    assert feed(surge, 100, 41) < 2
    assert feed(surge, 3, 80) > 2


def test_a_backlog_is_a_surge_only_if_it_keeps_growing():
    assert feed(settled(), 6, 40, lambda at_s: 5 + 10 * at_s) > 1
    assert feed(settled(), 20, 40, lambda at_s: 5 + (10 + at_s) * (at_s % 3)) < 1
