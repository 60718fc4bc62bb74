import random

import pytest

from mpproxy.core.senders.visitor_table import NOT_YET, WAYS, Visitor, VisitorTable
from tests.support.visitors import held, rows

NOW, LATER, KEEP_S = 1000, 5000, 500
LOGIN, LOGOUT = Visitor(7, 900, 900, LATER, 1), Visitor(7, 900, NOW, NOW, 1)


def table_of(*visitors, buckets=1):
    table = VisitorTable("members", buckets, keep_s=KEEP_S)
    for visitor in visitors:
        table.put(visitor, NOW)
    return table


def regular(key, since_s=100):
    return Visitor(key, since_s, NOW, LATER)


def test_one_members_many_logins_leave_room_for_others():
    table = table_of(*(Visitor(key, 100 + key, NOW, LATER, 5) for key in range(WAYS)))
    for member in range(100, 100 + WAYS):
        table.put(Visitor(member, NOW, NOW, LATER, member), NOW, evicts_repeats=True)
    kept = [key for key in range(200) if table.find(key, NOW)]
    assert (kept, table.turned_away) == ([0, *range(100, 99 + WAYS)], 1)


def test_an_entry_is_found_until_it_expires():
    table = table_of(LOGIN)
    assert [table.find(7, LATER - 1), table.find(7, LATER), table.find(8, NOW)] == [
        LOGIN,
        None,
        None,
    ]


def test_a_key_is_found_although_other_fields_spell_it():
    table = table_of(Visitor(1, 9, 0, LATER), regular(9))
    assert table.find(9, NOW) == regular(9)


@pytest.mark.parametrize("way", ["put", "merge"])
def test_a_full_bucket_keeps_those_it_has_known_longest(way):
    old = [regular(key, 100 + key) for key in range(1, WAYS + 1)]
    table = table_of(*old)

    def add(visitor):
        table.put(visitor, NOW) if way == "put" else table.merge(rows(visitor), NOW)

    for key in range(100, 200):
        add(regular(key, NOW))
    assert (held(table), table.turned_away) == (old, 100)
    add(oldest := regular(300, 1))
    assert held(table) == [*old[:-1], oldest]


def test_a_regular_takes_the_place_of_someone_who_is_not_one_yet():
    table = table_of(*(regular(key, NOT_YET) for key in range(1, WAYS + 1)), regular(99, NOW))
    assert table.find(99, NOW)


@pytest.mark.parametrize("order", [(LOGIN, LOGOUT), (LOGOUT, LOGIN)])
def test_a_logout_beats_the_login_whichever_arrives_first(order):
    table = table_of()
    for visitor in order:
        table.merge(rows(visitor), NOW + 1)
    assert held(table) == [LOGOUT]


def test_a_logout_keeps_its_place_while_the_bucket_has_an_empty_one():
    table = table_of(LOGIN, LOGOUT, *map(regular, range(100, 100 + WAYS - 1)))
    table.merge(rows(LOGIN), NOW)
    assert table.find(7, NOW) is None
    table.put(regular(8), NOW)
    assert table.find(8, NOW)


def test_a_logout_beats_a_login_from_a_clock_that_is_ahead():
    table = table_of(ahead := LOGIN._replace(seen_s=NOW + 60), LOGOUT)
    table.merge(rows(ahead), NOW)
    assert table.find(7, NOW) is None


def test_a_login_in_the_second_of_a_logout_holds():
    table = table_of(LOGOUT, LOGIN._replace(seen_s=NOW))
    table.merge(rows(LOGOUT), NOW)
    assert table.find(7, NOW)


def test_a_forgotten_visitor_starts_afresh():
    table = table_of(Visitor(7, 1, 1, NOW - KEEP_S))
    table.merge(rows(LOGIN, Visitor(8, 1, 1, NOW - KEEP_S)), NOW)
    assert held(table) == [LOGIN]


def test_the_count_follows_writes_and_expiries():
    table = table_of(regular(1), regular(2, NOT_YET), Visitor(3, 1, 1, NOW + 1), buckets=4)
    assert [table.count(NOW), table.count(NOW + 1), table.count(NOW)] == [2, 1, 2]
    table.put(regular(2), NOW)
    assert [table.count(NOW), table.count(LATER)] == [3, 0]


def merged_in_any_order(visitors, rng):
    table = table_of(buckets=4)
    left = rng.sample(visitors, len(visitors))
    while left:
        size = rng.choice([1, 5, 300])
        table.merge(rows(*left[:size]), NOW)
        left = left[size:]
    writes = table.writes
    assert (table.merge(rows(*visitors), NOW), table.writes) == (0, writes)
    return held(table)


@pytest.mark.parametrize("seed", range(10))
def test_versions_merge_as_a_plain_model_says_in_any_order(seed):
    rng = random.Random(seed)
    ends = [NOW - KEEP_S, NOW - 1, NOW, LATER, LATER + 1]
    visitors = [
        Visitor(rng.randrange(40), *rng.choices(range(3), k=2), rng.choice(ends), rng.randrange(2))
        for _ in range(150)
    ]
    expected = []
    for key in range(40):
        if versions := [v for v in visitors if v.key == key and v.until_s > NOW - KEEP_S]:
            last = max(versions, key=lambda v: (v.seen_s, -v.until_s, v.value))
            expected.append(last._replace(since_s=min(v.since_s for v in versions)))
    assert merged_in_any_order(visitors, rng) == expected


@pytest.mark.parametrize("seed", range(5))
def test_full_buckets_keep_the_same_visitors_in_any_order(seed):
    rng = random.Random(seed)
    visitors = [regular(rng.getrandbits(64), rng.randrange(3)) for _ in range(300)]
    by_age = sorted(visitors, key=lambda v: (v.since_s, v.key))
    expected = [v for n in range(4) for v in [v for v in by_age if v.key % 4 == n][:WAYS]]
    assert merged_in_any_order(visitors, rng) == sorted(expected)
