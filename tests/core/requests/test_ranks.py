"""Whole pages under wide floods and crowds, at a modelled origin with 4 workers."""

import math

import pytest

from mpproxy.core.shares.allocator import Allocator, Tier
from mpproxy.lab.request_model.clients import Ask, ModelCrowd
from tests.support.modelled import Watch, crowd, run, use

pytestmark = pytest.mark.long

WORKERS, PAGE_S, ASSET_S = 4, 0.2, 0.01
CALM_S, START_S, END_S = 12, 17, 32


def varied(draws, mean_s):
    return mean_s * draws.lognormvariate(-0.125, 0.5)


def document(draws):
    return [Ask(b"/item/%d" % draws.randrange(1000, 9999), varied(draws, PAGE_S))]


def whole_page(draws):
    assets = range(draws.randint(8, 30))
    return document(draws) + [Ask(b"/static/%d.js" % n, varied(draws, ASSET_S)) for n in assets]


def people(count, **options):
    return ModelCrowd(
        count, 0.2, whole_page, patience_s=3, connections=6, is_steady=True, **options
    )


def bots(count, page=document, pages=1, **options):
    """They ask for four times the capacity."""
    rate = 4 * WORKERS / PAGE_S / pages / count
    return ModelCrowd(count, rate, page, CALM_S, patience_s=3, is_steady=True, **options)


def flood(*crowds):
    return run(list(crowds), END_S, workers=WORKERS)


@pytest.mark.parametrize("addresses", [None, math.inf], ids=["light bots", "new addresses"])
def test_regulars_get_whole_pages_among_bots_that_each_ask_for_less(addresses):
    regulars, _ = runs = flood(people(15), bots(1000, addresses=addresses))
    assert regulars.served(START_S) == 1
    assert use(runs, START_S, END_S, WORKERS) > 0.8


def test_new_visitors_get_whole_pages_among_heavy_bots():
    new, *_ = flood(people(8, start_s=START_S), people(8), bots(40))
    assert new.served(START_S) == 1


def test_a_cheap_page_buys_no_credit_for_costly_ones():
    def trick(draws):
        return [Ask(b"/robots.txt", 0.001)] + [document(draws)[0] for _ in range(10)]

    new, *_ = flood(people(8, start_s=START_S), people(8), bots(10, trick, pages=10))
    assert new.served(START_S) == 1


def test_bots_that_came_early_follow_members_and_older_regulars_and_leave_newcomers_a_floor():
    ping = [Ask(b"/ping", 0.0005)]
    early = ModelCrowd(500, 0.25, lambda _: ping, start_s=7, end_s=11, is_steady=True, network=9)
    members = people(6, start_s=CALM_S, is_member=True)
    newcomers = ModelCrowd(100, 0.1, document, CALM_S, patience_s=3)
    runs = flood(people(8), members, newcomers, early, bots(500, network=9))
    assert [each.served(START_S) for each in runs[:2]] == [1, 1]
    assert 0.05 < use([runs[2]], START_S, END_S, WORKERS) < 0.2


def test_a_member_gets_pages_that_cost_far_more_than_most_visitors():
    def account(draws):
        return [Ask(b"/account", varied(draws, 0.4))]

    members = ModelCrowd(2, 0.4, account, CALM_S, patience_s=3, is_steady=True, is_member=True)
    readers = ModelCrowd(20, 0.2, lambda _: [Ask(b"/cached", 0.005)], is_steady=True)
    assert flood(members, readers, bots(1000))[0].served(START_S) == 1


def test_a_tier_goes_first_as_soon_as_the_origin_is_overloaded():
    """The other ranks count only once so mild an overload has lasted three seconds."""
    premium = crowd(1, 20, 0.02, start_s=1.5, end_s=2.5, profile={"tier": 1})
    tiers = Allocator(tiers=[Tier(reserve=0.5)])
    ours, theirs = run([premium, crowd(500, 1, 0.02)], 4, Watch(most=8), tiers)
    assert ours.p95_s() < 0.1 < min(page.seconds for page in theirs.since(1.5)[:500])


def test_a_login_that_many_bots_share_gains_them_nothing():
    sharers = bots(200, is_member=True, addresses=1)
    regulars, shared, _ = flood(people(15), sharers, bots(1000))
    assert regulars.served(START_S) == 1
    assert use([shared], START_S, END_S, WORKERS) <= use([regulars], START_S, END_S, WORKERS) / 15


def test_a_crowd_enters_in_order_and_those_let_in_stay_in():
    """At first the origin has room, so only the later ones wait."""
    rush = people(300, start_s=CALM_S, ramp_s=40, is_patient=True, pages=4)
    visitors, _ = runs = run([rush, people(4)], 70, workers=WORKERS)
    let_in, later = {}, []
    for page in visitors.pages:
        if page.client in let_in and page.at_s > 30:
            later.append(page.is_whole and page.seconds < 3)
        elif page.is_whole and page.seconds < math.inf:
            let_in.setdefault(page.client, page.at_s)
    assert sum(later) >= 0.98 * len(later) > 100
    in_order = [at < let_in.get(client + 60, math.inf) for client, at in let_in.items()]
    assert sum(in_order) >= 0.95 * len(in_order)
    assert 100 < len(let_in) < 250
    assert use(runs, 30, 70, WORKERS) > 0.9


def test_a_token_puts_a_first_time_visitor_ahead_of_bots_that_have_none():
    new = people(8, start_s=START_S, addresses=math.inf, has_token=True)
    assert (
        flood(new, people(8, has_token=True), bots(1000, has_token=False))[0].served(START_S) == 1
    )


def test_a_client_with_no_token_still_goes_ahead_of_heavy_bots_that_have_one():
    api = ModelCrowd(10, 0.2, document, START_S, patience_s=3, is_steady=True, has_token=False)
    assert flood(api, people(8, has_token=True), bots(40, has_token=True))[0].served(START_S) == 1


def test_a_flood_of_one_site_does_not_reach_another_on_the_same_origin():
    new = people(8, start_s=START_S, addresses=math.inf, site=1)
    assert [each.served(START_S) for each in flood(new, people(8), bots(1000))[:2]] == [1, 1]


def test_two_flooded_sites_get_about_half_of_their_origin_each():
    runs = flood(people(4), people(4, site=1), bots(1000), bots(30, site=1))
    assert [each.served(START_S) for each in runs[:2]] == [1, 1]
    assert 0.35 < use(runs[1::2], START_S, END_S, WORKERS) < 0.65
