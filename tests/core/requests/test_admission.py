"""Request policing, in two workers, before modelled origins."""

import math

import pytest

from mpproxy.core.shares.allocator import Allocator, Tier
from mpproxy.core.shares.policies import per_as_per_sender
from tests.support.simulation import Crowd, Simulation

END = 14


def flood(name, workers=8, cost_s=0.02, start=2, seconds=END, **origin):
    scale = workers / cost_s / 400
    visitors = Crowd(60, 0.5 * scale, cost_s)
    bots = {
        "loud": Crowd(20, 80 * scale, cost_s, start=start),
        "quiet": Crowd(200, 8 * scale, cost_s, start=start),
        "costly": Crowd(40, scale, 20 * cost_s, request_class=2, start=start),
    }[name]
    Simulation(workers, [visitors, bots], seconds, **origin)
    since = start + 4 + origin.get("backlog_s", 0)
    return visitors, since, (visitors.use(since, seconds) + bots.use(since, seconds)) / workers


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("loud", {}),
        ("quiet", {}),
        ("costly", {}),
        ("quiet", {"workers": 2}),
        ("loud", {"workers": 64, "cost_s": 0.1}),
        ("loud", {"cost_s": 0.004, "seconds": 8}),
        ("quiet", {"start": 0}),
        ("loud", {"start": 0, "backlog_s": 2}),
        ("quiet", {"kind": "share"}),
        ("loud", {"kind": "barge", "start": 4}),
    ],
    ids=str,
)
def test_visitors_are_served_promptly_and_the_origin_is_kept_busy(name, shape):
    visitors, since, use = flood(name, **shape)
    assert visitors.served(since) >= 0.99
    assert visitors.delay(since) < 0.23
    assert use >= 0.8


def test_slow_requests_are_no_obstacle():
    visitors, since, use = flood("loud", cost_s=0.5, seconds=60)
    assert (visitors.served(since), use >= 0.8) == (1, True)


def test_an_origin_that_fails_requests_when_it_is_full_is_given_fewer():
    visitors, since, use = flood("loud", kind="fail")
    assert (visitors.served(since) >= 0.95, use >= 0.8) == (True, True)


@pytest.mark.parametrize(
    "cost",
    [
        lambda rng, _: math.exp(rng.uniform(math.log(0.001), math.log(2))),
        lambda rng, _: rng.uniform(0.001, 2),
        lambda rng, _: rng.choice((0.001, 2)),
        lambda _, now: 0.02 if now < 5 else 0.1,
        2,
    ],
    ids=["logarithmic", "uniform", "two kinds", "slower from one moment", "all slow"],
)
def test_an_origin_that_keeps_up_is_not_taken_for_overloaded(cost):
    client = Crowd(1, 200, cost)
    Simulation(5000, [client], END)
    assert client.served(0, within_s=10) == 1
    assert client.delay(10) < 0.01


def test_one_client_may_have_nearly_all_of_the_origin():
    Simulation(8, [client := Crowd(1, 360, 0.02)], END)
    assert client.delay(0, 0.999) < 0.05


def uses(crowds, **allocator):
    Simulation(8, crowds, 24, allocator=Allocator(**allocator))
    return [crowd.use(14, 24) / 8 for crowd in crowds]


def test_asking_more_often_or_for_costlier_requests_gains_nothing():
    crowds = [Crowd(4, 60, 0.02), Crowd(4, 200, 0.02), Crowd(4, 30, 0.06, request_class=2)]
    assert uses(crowds) == pytest.approx([1 / 3] * 3, abs=0.03)


@pytest.mark.parametrize(
    ("tier", "rate", "expected"),
    [(Tier(reserve=0.5), 400, 0.5), (Tier(reserve=0.5), 40, 0.1), (Tier(weight=5), 400, 0.2)],
)
def test_a_tier_gets_its_part_and_the_rest_is_used(tier, rate, expected):
    crowds = [Crowd(1, rate, 0.02, profile={"tier": 1}), Crowd(20, 40, 0.02)]
    assert uses(crowds, tiers=[tier]) == pytest.approx([expected, 1 - expected], abs=0.04)


def test_an_as_keeps_its_share_against_one_with_many_senders():
    crowds = [Crowd(1, 400, 0.02, profile={"asn": 1}), Crowd(100, 8, 0.02, profile={"asn": 2})]
    assert uses(crowds, policy=per_as_per_sender) == pytest.approx([0.5, 0.5], abs=0.05)


def test_a_new_network_for_every_request_does_not_pass_for_newcomers():
    bots = Crowd(10, 60, 0.02, profile={"ipv6_aggregate": 7}, fresh_addresses=True)
    client_use, bots_use = uses([Crowd(2, 200, 0.02), bots])
    assert client_use >= 0.45
    # The aggregate counts as one sender, beside the other two.
    assert [client_use, bots_use] == pytest.approx([2 / 3, 1 / 3], abs=0.05)
