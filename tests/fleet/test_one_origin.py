"""What a fleet makes of a flood of requests."""

from contextlib import ExitStack

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.load import Load, with_workers
from tests.support.mbox import AWAY, HOME
from tests.support.redis import Redis

pytestmark = [pytest.mark.alone, pytest.mark.long]


def test_a_sender_that_spreads_over_a_fleet_gets_one_share_of_the_origin(origin, tmp_path):
    origin.answer, others = with_workers(8, 0.02), [f"127.0.5.{number}" for number in range(1, 6)]
    with ExitStack() as stack:
        fleet = stack.enter_context(Redis(tmp_path)).settings
        a, b = (
            stack.enter_context(
                Administered(
                    origin, folder=tmp_path, fleet=fleet, secret_file=str(tmp_path / "fleet.key")
                )
            )
            for _ in "ab"
        )
        load = stack.enter_context(Load())
        for mbox in (a, b):
            load.add(mbox, HOME, mbox.host(), gap_s=0.05)
        wait_until(lambda: load.counts[HOME, 200] > 20, "a calm start")
        for mbox, source in ((a, AWAY), (b, AWAY), *((b, source) for source in others)):
            load.add(mbox, source, mbox.host(source), 12)

        def is_even():
            before = load.counts.copy()
            wait_until(
                lambda: load.counts[others[0], 200] > before[others[0], 200] + 100, "requests"
            )
            served = load.counts - before
            share = sum(served[source, 200] for source in others) / len(others)
            return 0.6 * share < served[AWAY, 200] < 1.4 * share

        wait_until(lambda: is_even() and is_even(), "the spreader to have one share", 40)
