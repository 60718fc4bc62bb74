"""What an operator sees of a flood of requests in a dry run."""

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.load import Load, with_workers
from tests.support.mbox import AWAY, HOME, SITE

pytestmark = pytest.mark.alone


def test_a_dry_run_reports_the_over_share_sender_and_serves_it(origin, tmp_path):
    origin.answer = with_workers(1, 0.04)
    with (
        Administered(origin, folder=tmp_path, dry_run=True, log={"access_per_second": 999}) as mbox,
        Load() as load,
    ):
        load.add(mbox, HOME, SITE, gap_s=0.1)
        wait_until(lambda: load.counts[HOME, 200] > 5, "a calm start")
        load.flood(mbox, AWAY, SITE, 80)
        wait_until(lambda: mbox.metric("would_refuse_total", outcome="over_share") > 50, "reports")
        assert "would have got 429" in mbox.reasons(AWAY)["over_share"]
        over_share = {
            line["client"]
            for line in mbox.events("would refuse")
            if line["outcome"] == "over_share"
        }
    assert (over_share, {status for _, status in load.counts}) == ({AWAY}, {200})
