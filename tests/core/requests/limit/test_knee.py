"""The estimate of an origin's knee, from votes that are often wrong."""

import random

import pytest

from mpproxy.core.requests.limit.knee import Knee


def search(knee, truth, votes):
    """Tests the median each time. A quarter of the votes are wrong."""
    draws = random.Random(truth)
    for _ in range(votes):
        concurrency = knee.quantile(0.5) + draws.randrange(2)
        is_late = (concurrency > truth) != (draws.random() < 0.25)
        knee.vote(concurrency, 1 if is_late else -1)
        knee.forget(0.002)


@pytest.mark.parametrize("truth", [1, 8, 200, 3000])
def test_it_finds_a_knee_of_any_size(truth):
    search(knee := Knee(), truth, 200)
    assert knee.quantile(0.5) == pytest.approx(truth, rel=0.15)


def test_it_follows_a_knee_that_moves():
    search(knee := Knee(), 8, 500)
    search(knee, 64, 200)
    assert knee.quantile(0.5) == pytest.approx(64, rel=0.15)


def test_prompt_answers_say_nothing_of_how_much_more_the_origin_can_take():
    knee = Knee()
    for _ in range(1000):
        knee.vote(10, -1)
    assert (knee.quantile(0.01) >= 10, knee.quantile(0.9) > 1000) == (True, True)
