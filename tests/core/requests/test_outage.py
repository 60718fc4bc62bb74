"""An origin that fails every request for a while returns to the policing that it left."""

import pytest

from mpproxy.core.requests.admission_state import ANSWERED, BEGUN, DROPPED, FAILED, Timing
from mpproxy.core.requests.outage import OutageDetector
from mpproxy.lab.request_model.clients import Ask, ModelCrowd
from tests.support.modelled import Watch, crowd, run

pytestmark = pytest.mark.long

PAGE_S = 0.04
FLOOD_AT_S, DOWN_AT_S = 4, 11
REFUSED_S, PROXIED_S = 0.0005, 0.02  # How long a failure takes.


def people():
    return crowd(8, 3, PAGE_S, patience_s=5)


def bots(count=6, start_s=FLOOD_AT_S, **options):
    return crowd(count, 300 / count, PAGE_S, start_s=start_s, patience_s=5, **options)


def run_outage(crowds, down_s, failure_s, prepare=None, after_s=4, **origin):
    """Returns the first crowd's run, and when the origin came back."""
    up_s = DOWN_AT_S + down_s
    outage = DOWN_AT_S, down_s, failure_s
    return run(crowds, up_s + after_s, prepare, workers=4, outage=outage, **origin)[0], up_s


@pytest.mark.parametrize(
    ("down_s", "failure_s", "queueing"),
    [
        (1, PROXIED_S, "in_order"),
        (3, REFUSED_S, "in_order"),
        (10, REFUSED_S, "shed"),
        (60, REFUSED_S, "in_order"),
    ],
)
def test_visitors_are_served_as_soon_as_a_flooded_origin_is_back(down_s, failure_s, queueing):
    good, up_s = run_outage(
        [people(), bots()], down_s, failure_s, watch := Watch(), queueing=queueing
    )
    assert (good.served(up_s) > 0.95, good.p95_s(up_s) < 0.25) == (True, True)
    assert set(watch.all("limit", up_s)) <= set(range(3, 10))


def test_no_bot_becomes_a_regular_through_an_outage():
    regulars = []

    def count_regulars(mbox, events):
        events.every(1, lambda: regulars.append(len(mbox.known)), DOWN_AT_S)

    run_outage([people(), bots(100)], 10, REFUSED_S, count_regulars, after_s=2)
    assert regulars[-1] == regulars[0]


def test_a_flood_that_ends_during_an_outage_is_over_when_the_origin_is_back():
    crowds = [crowd(20, 3, PAGE_S), bots(end_s=DOWN_AT_S + 0.5)]
    good, up_s = run_outage(crowds, 1, PROXIED_S, watch := Watch())
    assert (good.served(up_s), good.p95_s(up_s) < 0.15) == (1, True)
    assert not any(watch.all("flooded", up_s + 1))


def test_an_outage_in_calm_times_neither_lowers_the_limit_nor_hides_a_later_flood():
    crowds = [people(), bots(start_s=DOWN_AT_S + 5)]
    _, up_s = run_outage(crowds, 3, PROXIED_S, watch := Watch(), after_s=8)
    assert min(watch.all("limit", DOWN_AT_S, up_s + 2)) >= 16
    assert max(watch.all("limit", up_s + 7)) < 10


def test_a_flood_cannot_pass_for_an_outage_by_asking_for_a_page_that_fails():
    failing = ModelCrowd(6, 50, lambda _: [Ask(b"/broken", 0.0001, "plain", True)], start_s=2)
    good, *_ = run([people(), failing, bots()], 12, watch := Watch(), workers=4)
    assert (good.served(9), all(watch.all("flooded", 10, 12))) == (1, True)


def failures(at, seconds=0.001):
    """Three requests that fail one after the other."""
    return [
        Timing(serial, state, at + (2 * serial + (state == FAILED)) * seconds)
        for serial in range(3)
        for state in (BEGUN, FAILED)
    ]


def test_an_outage_ends_with_an_answer_or_when_nothing_fails_any_longer():
    detector = OutageDetector()
    assert {each.state for each in detector.review(failures(10), 10.1, False)} == {BEGUN, DROPPED}
    assert (detector.is_down(10.1), detector.is_down(12)) == (True, False)
    detector.review([Timing(9, BEGUN, 10.1), Timing(9, ANSWERED, 10.2)], 10.2, False)
    assert not detector.is_down(10.5)


@pytest.mark.parametrize(
    ("timings", "has_slow"),
    [
        ([Timing(9, BEGUN, 9.99), *failures(10)], False),
        (failures(10), True),
        (failures(8.5, seconds=0.3), False),
    ],
    ids=["an earlier request is open", "an untimed one is", "the failures take time"],
)
def test_the_failures_of_a_full_origin_count(timings, has_slow):
    detector = OutageDetector()
    assert (detector.review(timings, 10.1, has_slow), detector.is_down(10.1)) == (timings, False)


def test_requests_whose_ends_were_lost_are_forgotten():
    detector = OutageDetector()
    detector.review([Timing(serial, BEGUN, 5) for serial in range(9, 5000)], 5, False)
    detector.review([], 9, False)
    detector.review(failures(10), 10.1, False)
    assert detector.is_down(10.1)
