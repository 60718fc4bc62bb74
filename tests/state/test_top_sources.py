"""The sketch of the busiest addresses."""

from mpproxy.core.base.memory import UNPROTECTED
from mpproxy.core.senders.identity import PrefixLengths
from mpproxy.state.top_sources import WINDOW_S, Result, TopSources


def sender(number):
    return PrefixLengths().sender_at(number.to_bytes(4))


def counts(result, count):
    return [count * (each is result) for each in Result]


def test_heavy_sources_are_found_among_far_more_sources_than_it_has_room_for():
    sketch = TopSources(UNPROTECTED)
    for second in range(100, 100 + WINDOW_S):
        for number in range(10_000):
            sketch.add(0, sender(1000 + 10_000 * second + number), counts(Result.SERVED, 1), second)
            if number % 100 == 0:
                sketch.add(0, sender(1), counts(Result.REDIRECTED, 8), second)
                sketch.add(0, sender(2), counts(Result.REFUSED, 1), second)
    first, second, *others = sketch.busiest([0], 100 + WINDOW_S, 10)[0]
    assert (first.sender, second.sender, len(others)) == (sender(1), sender(2), 8)
    assert 500 < first.per_second[Result.REDIRECTED] <= 800


def test_each_site_has_its_own_sources_and_old_ones_are_forgotten():
    sketch = TopSources(UNPROTECTED)
    sketch.add(3, sender(1), counts(Result.FAILED, WINDOW_S), 100)
    assert sketch.busiest([3], 101, 10) == {3: [(sender(1), counts(Result.FAILED, 1))]}
    assert sketch.busiest([4], 101, 10) == sketch.busiest([3], 101 + WINDOW_S, 10) == {}
