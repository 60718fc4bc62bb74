from ipaddress import ip_address

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpproxy.core.senders.identity import PrefixLengths, SenderProfile
from mpproxy.core.senders.table import SenderTable
from mpproxy.core.shares.allocator import Allocator, FallbackPolicy, Tier
from mpproxy.core.shares.policies import (
    POLICIES,
    max_min,
    natural,
    per_as,
    per_as_per_sender,
    per_sender,
)
from mpproxy.policy import Rank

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


def divide(senders, policy=per_sender, tiers=(), capacity=100):
    """Each sender is a dictionary of what differs from a newcomer that wants all it can get."""
    table = SenderTable(len(senders), 1, b"salt")
    for index, about in enumerate(senders, 1):
        address, prefix_lengths = ip_address(about.get("address", index)), PrefixLengths()
        sender = prefix_lengths.sender(address), about.get("tier", 0), about.get("asn", 0)
        table.insert(index, 0, SenderProfile(*sender, prefix_lengths.ipv6_aggregate(address)))
    columns = [
        floats(*(about.get(name, usual) for about in senders))
        for name, usual in (("demand", INF), ("delivered", 0), ("loss", 0))
    ]
    indices = np.arange(1, len(senders) + 1)
    columns.append(np.array([about.get("rank", 0) for about in senders], np.uint8))
    return pytest.approx(
        list(Allocator(policy, tiers).divide(capacity, table.array, indices, *columns)), rel=1e-3
    )


def test_what_a_light_sender_leaves_goes_to_the_others_and_it_may_speed_up():
    assert divide([{"demand": 10}, {}, {}]) == [45, 45, 45]


@pytest.mark.parametrize("policy", POLICIES.values())
def test_ranks_weigh_packets_under_every_policy(policy):
    senders = [{}, {}, {"rank": Rank.REGULAR}, {"rank": Rank.MEMBER}]
    assert divide(senders, policy) == [12.5, 12.5, 25, 50]


def test_a_tier_keeps_its_weight_against_regulars():
    senders = [{"tier": 1, "rank": Rank.PREMIUM}, {"rank": Rank.REGULAR}]
    assert divide(senders, tiers=[Tier(weight=3)]) == [75, 25]


def test_a_custom_policy_sees_ranks_and_never_one_that_does_not_exist():
    def members_only(capacity, claims):
        return capacity / 2 * (claims.rank >= Rank.MEMBER) + claims.rank

    assert divide([{}, {"rank": Rank.MEMBER}, {"rank": 200}], members_only) == [0, 53, 54]


def test_natural_follows_deliveries_and_discounts_loss():
    senders = [{"delivered": 60}, {"delivered": 20}, {"delivered": 40, "loss": 0.5}]
    assert divide(senders, natural) == [60, 20, 20]


def test_natural_gives_a_newcomer_an_equal_share():
    assert divide([{"delivered": 50}, {}], natural) == [50, 50]


def test_an_as_gains_nothing_by_adding_senders_and_unknown_ones_are_one_group():
    senders = [{"asn": 1}, *[{"asn": 2}] * 4, {}, {}]
    assert divide(senders, per_as_per_sender, capacity=120) == [40, 10, 10, 10, 10, 20, 20]


def test_only_per_as_per_sender_evens_out_senders_within_an_as():
    senders = [{"asn": 1, "delivered": 40}, {"asn": 1, "delivered": 10}, {"asn": 2}]
    assert divide(senders, per_as) == [40, 10, 50]
    assert divide(senders, per_as_per_sender) == [25, 25, 50]


DEMANDS = st.integers(0, 80) | st.just(INF)


@given(st.lists(st.tuples(st.integers(0, 3), DEMANDS), min_size=1, max_size=12))
def test_per_as_per_sender_agrees_with_filling_twice(senders):
    groups = {asn: [d for a, d in senders if a == asn] for asn, _ in senders}
    parts = filled_slowly(100, [sum(own) for own in groups.values()], [1] * len(groups))
    expected = {
        asn: iter(filled_slowly(part, own, [1] * len(own)))
        for (asn, own), part in zip(groups.items(), parts, strict=True)
    }
    shares = divide([{"asn": a, "demand": d} for a, d in senders], per_as_per_sender).expected
    for (asn, demand), share in zip(senders, shares, strict=True):
        assert min(share, demand) == pytest.approx(next(expected[asn]), abs=0.01)


@pytest.mark.parametrize("policy", POLICIES.values(), ids=POLICIES)
def test_a_tier_has_its_reserve_or_its_weight_under_every_policy(policy):
    others = [{"asn": number} for number in range(1, 11)]
    assert divide([{"tier": 1}, *others], policy, [Tier(reserve=0.5)]) == [50] + [5] * 10
    assert divide([{"tier": 1}, *others], policy, [Tier(weight=15)]) == [60] + [4] * 10


def test_what_a_tier_leaves_goes_to_the_others():
    assert divide([{"tier": 1, "demand": 10}, {}, {}], tiers=[Tier(reserve=0.5)]) == [50, 45, 45]


def test_a_reserve_is_a_floor_and_no_ceiling():
    assert divide([{"tier": 1}] * 3 + [{}], tiers=[Tier(reserve=0.1)]) == [25] * 4


@given(st.lists(st.tuples(st.integers(0, 2), DEMANDS), min_size=1, max_size=12))
def test_every_reserve_is_met_and_the_capacity_is_used_and_not_exceeded(senders):
    tiers = [Tier(reserve=0.6), Tier(reserve=0.3, weight=2)]
    shares = divide([{"tier": t, "demand": d} for t, d in senders], tiers=tiers).expected
    tier, demand = np.array(senders).T
    used = np.minimum(shares, demand)
    assert used.sum() == pytest.approx(min(100, demand.sum()), abs=0.01)
    for number, reserve in ((1, 60), (2, 30)):
        assert used[tier == number].sum() >= min(reserve, demand[tier == number].sum()) - 0.01


def test_many_networks_from_one_ipv6_estate_buy_two_shares():
    ipv6_aggregate = [{"address": f"2001:db8:1:{number}::1"} for number in range(50)]
    assert divide([*ipv6_aggregate, {"address": "2001:db8:2::1"}, {}]) == [1] * 50 + [25, 25]


def test_a_policy_can_ask_which_senders_are_in_a_network():
    def policy(capacity, claims):
        return claims.within("10.1.0.0/16") + 2.0 * claims.within("::/0")

    assert divide([{"address": a} for a in ("10.1.2.3", "10.2.0.1", "::a01:1")], policy) == [
        1,
        0,
        2,
    ]


@pytest.mark.parametrize(
    "broken",
    [lambda *_: 1 / 0, lambda *_: [1], lambda *_: [-1, 5], lambda *_: [np.nan, 1], lambda *_: None],
)
def test_a_policy_that_fails_is_replaced_by_per_sender(broken):
    complaints = []
    assert divide([{}, {}], FallbackPolicy(lambda: broken, lambda: complaints.append(1))) == [
        50,
        50,
    ]
    assert complaints


def test_a_policy_cannot_promise_more_than_there_is():
    assert divide([{}, {}], FallbackPolicy(lambda: lambda *_: [100, 25], None)) == [80, 20]


@pytest.mark.parametrize("capacity", [1, 3000, 9000, 50_000])
@pytest.mark.parametrize("hungry", [0, 0.1])
def test_many_senders_get_what_sorting_them_all_would_give(monkeypatch, capacity, hungry):
    random = np.random.default_rng(1)
    demand = np.where(random.random(10_000) < hungry, np.inf, random.exponential(1, 10_000))
    arrays = demand.astype(np.float32), random.choice([1, 4], 10_000).astype(np.float32)
    quick = max_min(capacity, *arrays)
    monkeypatch.setattr("mpproxy.core.shares.policies._FEW", 10_000)
    assert quick == pytest.approx(max_min(capacity, *arrays), rel=1e-4)
