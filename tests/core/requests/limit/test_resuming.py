"""A controller that starts from the limit that its predecessor had during an overload."""

import pytest

from tests.support.modelled import Watch, crowd, run, use, visitors

pytestmark = pytest.mark.long


def resumed(limit, watch):
    def prepare(mbox, events):
        mbox.controller.resume(limit)
        watch(mbox, events)

    return prepare


def flood():
    return [visitors(0.04), crowd(6, 100, 0.04)]


def test_a_start_in_a_flood_builds_no_queue_at_the_origin():
    crowds = [visitors(0.04, scale=0.25), crowd(6, 48, 0.04)]
    cold, _ = run(crowds, 6, cold_watch := Watch(), workers=4)
    warm, _ = run(crowds, 6, resumed(6, warm_watch := Watch()), workers=4)
    assert max(warm_watch.all("limit")) < 12 < 24 < max(cold_watch.all("limit"))
    assert 2 * warm.p95_s(1) < cold.p95_s(1)


@pytest.mark.parametrize("limit", [2, 60])
def test_a_limit_that_no_longer_fits_the_origin_is_corrected(limit):
    runs = run(flood(), 20, resumed(limit, watch := Watch()), workers=8)
    assert (use(runs, 10, 20) > 0.85, max(watch.all("limit", 15)) < 30) == (True, True)


def test_nobody_is_refused_if_the_flood_has_ended_meanwhile():
    (good,) = run([visitors(0.04, scale=4)], 10, resumed(2, watch := Watch()), workers=8)
    assert (good.refused, good.served(3), min(watch.all("limit", 8)) > 8) == (0, 1, True)
