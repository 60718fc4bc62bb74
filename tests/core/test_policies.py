import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpproxy.core.policies import Claims, max_min, natural, per_sender

INF = float("inf")


def floats(*values):
    return np.array(values, np.float32)


def filled_slowly(capacity, demands, weights):
    """What each sender gets, by giving the modest their demand and trying again."""
    given, waiting = {}, set(range(len(demands)))
    while waiting:
        level = (capacity - sum(given.values())) / sum(weights[i] for i in waiting)
        modest = {i for i in waiting if demands[i] <= level * weights[i]}
        given |= {i: min(demands[i], level * weights[i]) for i in modest or waiting}
        waiting -= set(given)
    return [given[i] for i in range(len(demands))]


@given(
    st.lists(
        st.tuples(st.integers(0, 500) | st.just(INF), st.integers(1, 9)), min_size=1, max_size=20
    )
)
def test_max_min_agrees_with_progressive_filling(senders):
    demands, weights = zip(*senders, strict=True)
    shares = max_min(1000, floats(*demands), floats(*weights))
    assert np.minimum(shares, demands) == pytest.approx(
        filled_slowly(1000, demands, weights), rel=1e-4
    )


def test_what_a_light_sender_leaves_goes_to_the_others_and_it_may_speed_up():
    claims = Claims(floats(10, INF, INF), floats(0, 0, 0), floats(0, 0, 0))
    assert list(per_sender(100, claims)) == [45, 45, 45]


def test_natural_follows_deliveries_and_discounts_loss():
    claims = Claims(floats(INF, INF, INF), floats(60, 20, 40), floats(0, 0, 0.5))
    assert natural(100, claims) == pytest.approx([60, 20, 20])


def test_natural_gives_a_newcomer_an_equal_share():
    assert natural(100, Claims(floats(INF, INF), floats(50, 0), floats(0, 0))) == pytest.approx(
        [50, 50]
    )
