"""With no attack, request policing refuses nobody and slows nobody, at modelled origins."""

import math

import pytest

from mpproxy.core.requests.admission_state import NO_CAP
from mpproxy.core.requests.long_lived import LongLivedCap
from mpproxy.lab.request_model.clients import Ask, ModelCrowd
from mpproxy.lab.request_model.family import Case
from mpproxy.lab.request_model.origin import OriginShape
from mpproxy.lab.request_model.run import run_direct, run_policed
from tests.support.modelled import Watch, crowd, run, visitors


@pytest.mark.parametrize(
    "cost",
    [
        lambda draws: math.exp(draws.uniform(math.log(0.001), math.log(2))),
        lambda draws: draws.uniform(0.001, 2),
        lambda draws: draws.choice((0.001, 2)),
        2,
    ],
    ids=["logarithmic", "uniform", "two kinds", "all slow"],
)
def test_an_origin_that_keeps_up_is_not_taken_for_overloaded(cost):
    (client,) = run([crowd(1, 200, cost)], 14, watch := Watch(), workers=None)
    assert (client.served(0), client.p95_s(10) < 2.01) == (1, True)
    assert not any(watch.all("overloaded", 10))


@pytest.mark.parametrize("seed", range(6))
def test_quick_answers_at_the_start_do_not_make_the_slow_ones_look_like_a_queue(seed):
    clients = crowd(10, 12, lambda draws: draws.choice((0.001, 0.01, 0.1, 0.5, 2)), patience_s=4)
    (client,) = run([clients], 10, seed=seed, workers=128)
    assert (client.served(0), client.p95_s() < 2.1) == (1, True)


@pytest.mark.parametrize("speed", [0.5, 0.2, 0.1])
def test_pages_that_become_slower_in_themselves_get_the_room_that_they_need(speed):
    (client,) = run([crowd(20, 10, 0.02)], 16, workers=None, change=(5, None, speed))
    assert (client.refused, client.served(0)) == (0, 1)
    assert client.p95_s(12) < 0.02 / speed + 0.01


def test_a_dependency_that_makes_every_page_thirty_times_slower_gets_nobody_refused():
    people = crowd(400, 0.3, lambda draws: 0.025 * draws.lognormvariate(0, 0.5), is_steady=False)
    (client,) = run([people], 20, workers=200, change=(7, 200, 1 / 30))
    assert (client.refused, client.p95_s(7) < 3) == (0, True)


def test_a_burst_after_the_pages_have_become_slower_does_not_cut_the_limit():
    people = crowd(100, 1, 0.05)
    burst = crowd(100, 1, 0.05, start_s=16, end_s=18)
    runs = run([people, burst], 24, workers=None, change=(8, None, 0.1))
    assert (runs[0].refused, runs[0].p95_s(16) < 0.6) == (0, True)


def pages_with_assets(rate, document_s, assets, **options):
    """Each page is loaded by a new visitor."""

    def page(draws):
        document = Ask(b"/item/%d" % draws.randrange(1000, 9999), document_s(draws))
        return [document, *(Ask(b"/static/%d.css" % n, 0.003) for n in range(assets))]

    return ModelCrowd(rate, 1, page, addresses=math.inf, **options)


@pytest.mark.parametrize(("connections", "seed"), [(6, 3), (None, 10)])
def test_assets_that_a_busy_origin_spreads_out_are_no_surge(connections, seed):
    people = pages_with_assets(
        13, lambda draws: 1.5 if draws.random() < 0.1 else 0.02, 20, connections=connections
    )
    case = Case(OriginShape(workers=4), [people], 25)
    (direct,), (policed,) = run_direct(case, seed), run_policed(case, seed)
    assert (policed.refused, policed.p95_s() < 1.2 * direct.p95_s()) == (0, True)


def test_bursts_that_touch_the_operators_ceiling_are_no_overload():
    people = pages_with_assets(15, lambda _: 0.06, 8)
    run([people], 12, watch := Watch(most=6), workers=4)
    assert not any(watch.all("overloaded"))


def test_one_client_may_have_nearly_all_of_the_origin():
    (client,) = run([crowd(1, 360, 0.02)], 14)
    assert max(page.seconds for page in client.pages) < 0.07


def test_a_client_that_waits_for_its_answers_is_not_refused_however_busy_it_keeps_the_origin():
    pair = [crowd(2, 1, 0.02), crowd(64, 0, 0.02, addresses=1)]
    runs = run(pair, 12, watch := Watch())
    assert [each.refused for each in runs] == [0, 0]
    assert any(watch.all("overloaded"))


def test_an_endpoint_that_fails_at_random_costs_the_others_nothing():
    flaky = ModelCrowd(10, 1, lambda draws: [Ask(b"/flaky", 0.02, fails=draws.random() < 0.5)])
    good, _ = run([visitors(), flaky], 30, watch := Watch())
    assert (good.served(0), good.p95_s() < 0.03, any(watch.all("overloaded"))) == (1, True, False)


def test_long_polls_that_are_answered_together_delay_no_page():
    polls = crowd(400, 0, 0.0001, b"/poll", "poll", start_s=3)
    good, polled = run([visitors(), polls], 25, watch := Watch())
    assert (good.served(0), good.p95_s() < 0.03, polled.refused) == (1, True, 0)
    assert polled.p95_s(6) < 5.01
    assert not any(watch.all("overloaded"))


def test_a_pause_cuts_no_stream_and_refuses_no_page():
    office = crowd(100, 0, 0.0001, b"/events", "stream", addresses=1)
    good, streams = run([crowd(60, 2, 0.02), office], 14, pause=(5, 3))
    assert (good.served(0), streams.cut, streams.refused) == (1, 0, 0)


def test_a_pause_cuts_no_slow_download_that_was_there_before():
    readers = crowd(10, 0, 0.001, b"/big", "unread")
    assert run([visitors(), readers], 12, workers=None, pause=(5, 3))[1].cut == 0


def test_the_cap_on_long_lived_requests_lifts_once_it_has_nothing_to_cut():
    cap = LongLivedCap()
    cap.tick(1000, 0.025, 40, 1, False, False)
    cap.tick(1059, 0.025, 40, 0, False, False)
    assert cap.most == 20
    cap.tick(1061, 0.025, 40, 0, False, False)
    assert cap.most == NO_CAP


def test_a_long_stall_caps_requests_that_looked_harmless_and_spares_event_streams():
    cap = LongLivedCap()
    cap.note_prompt(8)
    cap.tick(1000, 0.025, 8, 3, False, False)
    assert cap.most == NO_CAP
    cap.tick(1003, 0.025, 8, 6, False, False)
    assert (cap.most, cap.cuts_streams) == (4, False)


def test_the_first_burst_after_an_idle_hour_is_no_overload_and_leaves_a_limit():
    def skip_an_hour(mbox, events):
        watch(mbox, events)
        events.after(0.2, lambda: vars(mbox.controller).update(_estimated_at=events.now - 3600))

    watch = Watch()
    run([crowd(100, 10, 0.4)], 0.5, skip_an_hour, workers=None)
    assert (any(watch.all("overloaded", 0, 0.6)), max(watch.all("limit", 0, 0.5)) < 100) == (
        False,
        True,
    )
