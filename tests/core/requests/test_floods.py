"""Visitors are served through floods of requests, at modelled origins."""

import pytest

from mpproxy.core.requests.usage import MEMORY_S
from mpproxy.lab.request_model.clients import Ask, ModelCrowd
from tests.support.modelled import Watch, crowd, run, use, visitors

pytestmark = pytest.mark.long

END = 14


def flood(name, workers=8, cost_s=0.02, start=2, seconds=END, **origin):
    scale = workers / cost_s / 400
    options = {"start_s": start, "patience_s": max(2, 8 * cost_s)}
    bots = {
        "loud": crowd(20, 80 * scale, cost_s, **options),
        "quiet": crowd(200, 8 * scale, cost_s, **options),
        "costly": crowd(40, scale, 20 * cost_s, b"/report", **options),
        "same shape": crowd(40, 2 * scale, 20 * cost_s, **options),
    }[name]
    runs = run([visitors(cost_s, scale), bots], seconds, workers=workers, **origin)
    # An origin that has never been seen without a queue takes a few dips of the limit to measure.
    since = start + 4 + 2 * origin.get("backlog_s", 0)
    return runs[0], since, use(runs, since, seconds, workers)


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
        ("quiet", {"queueing": "shared"}),
        ("loud", {"queueing": "random", "start": 4}),
    ],
    ids=str,
)
def test_visitors_are_served_promptly_and_the_origin_is_kept_busy(name, shape):
    good, since, busy = flood(name, **shape)
    assert good.served(since) >= 0.99
    assert good.p95_s(since) - shape.get("cost_s", 0.02) < 0.23
    assert busy >= 0.8


def test_costly_requests_gain_nothing_by_looking_like_cheap_ones():
    good, since, busy = flood("same shape", start=4, seconds=24)
    assert (good.served(since) >= 0.99, busy >= 0.8) == (True, True)


def test_slow_requests_are_no_obstacle():
    good, since, busy = flood("loud", cost_s=0.5, seconds=60)
    assert (good.served(since), busy >= 0.8) == (1, True)


def test_the_queue_of_a_long_flood_does_not_become_the_baseline():
    good, _ = run([crowd(20, 0.3, 0.2), crowd(10, 6, 0.2, start_s=5, patience_s=4)], 500)
    assert good.p95_s(400) < 0.5


def test_an_origin_that_fails_requests_when_it_is_full_is_given_fewer():
    good, since, busy = flood("loud", queueing="shed")
    assert (good.served(since) >= 0.95, busy >= 0.8) == (True, True)


@pytest.mark.parametrize("rate", [0, 1], ids=["waiting for answers", "at a fixed rate"])
def test_exports_that_take_seconds_leave_a_worker_for_visitors(rate):
    runs = run([visitors(), crowd(10, rate, 4, b"/export", start_s=5)], 60)
    assert runs[0].served(15) >= 0.99
    assert use(runs, 28, 60) >= 0.8


def test_exports_begin_one_at_a_time_so_that_no_visitor_waits_for_a_whole_one():
    runs = run([visitors(), crowd(10, 0, 4, b"/export", start_s=4)], 24)
    assert (runs[0].served(9), runs[0].p95_s(9) < 1) == (1, True)


@pytest.mark.parametrize(("bots", "addresses"), [(60, 1), (60, 60)])
def test_downloads_that_nobody_reads_do_not_keep_the_workers(bots, addresses):
    unread = crowd(bots, 0, 0.01, b"/big", "unread", start_s=5, addresses=addresses)
    good, holders = run([visitors(), unread], 15, workers=32)
    assert (good.served(0), holders.cut > 0) == (1, True)


def test_a_page_that_costs_more_than_a_share_arrives_whole():
    page = [Ask(b"/page", 0.02)] + [Ask(b"/asset/%d" % n, 0.02) for n in range(30)]
    people = ModelCrowd(60, 0.02, lambda _: page, patience_s=3)
    good, _ = run([people, crowd(100, 16, 0.02, start_s=10)], 30)
    assert good.served(10 + MEMORY_S) == 1  # By then the bots' usage shows what they ask for.


def test_static_files_that_need_no_worker_do_not_hide_the_queue():
    page = [Ask(b"/page", 0.1)] + [Ask(b"/%d.css" % n, 0.0005, "static") for n in range(10)]
    people = ModelCrowd(60, 0.1, lambda _: page, patience_s=3)
    icons = crowd(60, 0.5, 0.0005, b"/icon", "static")
    runs = run([people, icons, crowd(40, 8, 0.1, start_s=10, patience_s=3)], 30)
    assert (runs[0].served(15), use(runs, 15, 30) >= 0.8) == (1, True)


def test_a_few_clients_that_wait_for_their_answers_cannot_keep_a_queue_at_the_origin():
    good, _ = run([crowd(10, 0.5, 0.04), crowd(24, 0, 0.04, addresses=3, start_s=5)], 20, workers=2)
    assert good.p95_s(12) < 0.25  # Behind all 24, a request would take half a second.


def test_one_burst_from_one_sender_cannot_bury_the_origin():
    burst = [Ask(b"/page", 0.02) for _ in range(3000)]
    once = ModelCrowd(1, 0.2, lambda _: burst, start_s=10, is_steady=True)
    good, sender = run([visitors(), once], 15)
    assert len(sender.pages) == 1
    assert good.served(0) >= 0.98  # The burst is 7.5 s of work, and its first second is unordered.


def test_long_polls_go_on_through_a_flood():
    polls = crowd(200, 0, 0.0001, b"/poll", "poll")
    runs = run([visitors(), polls, crowd(20, 80, 0.02, start_s=8, patience_s=2)], 24)
    assert (runs[0].served(12), runs[1].refused, use(runs, 12, 24) >= 0.8) == (1, 0, True)


def test_the_operators_bounds_hold_and_a_ceiling_also_bounds_quick_requests():
    crowds = [visitors(), crowd(40, 1, 0.4, b"/report", start_s=2)]
    run(crowds, 10, ceiling := Watch(most=5))
    assert max(ceiling.all("in_flight", 1)) == 5
    assert any(ceiling.all("overloaded"))
    run(crowds, 10, floor := Watch(least=40))
    assert min(floor.all("limit")) == 40


def test_one_client_cannot_pass_a_slow_page_off_as_long_polls():
    holder = crowd(40, 0, 0.0001, b"/slow", "poll", addresses=1)
    run([visitors(), holder], 9, watch := Watch())
    assert min(watch.all("in_flight", 6, 9)) >= 40
