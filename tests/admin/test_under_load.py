"""What an operator sees of a flood of requests."""

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.browser import chromium
from tests.support.load import Load, with_workers
from tests.support.mbox import AWAY, HOME, SITE

pytestmark = pytest.mark.alone


def test_the_dashboard_shows_a_flood_and_why_an_address_is_refused(origin, tmp_path):
    origin.answer = with_workers(1, 0.04)
    with Administered(origin, folder=tmp_path) as mbox, chromium() as page, Load() as load:
        asked, errors = [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(home := f"http://localhost:{mbox.admin_port}/")
        page.get_by_text(f"{SITE} is calm.").wait_for()
        load.add(mbox, HOME, mbox.host(), gap_s=0.1)
        wait_until(lambda: load.counts[HOME, 200] > 5, "a calm start")
        load.flood(mbox, AWAY, mbox.host(AWAY), 100)
        page.get_by_text("Its origin is full").wait_for()
        served = load.counts[HOME, 200]
        page.locator("figcaption .bad", has_text="refused").filter(
            has_not_text="refused 0"
        ).wait_for()
        assert page.locator("#origin td button").all_inner_texts() == [AWAY, HOME]
        assert "L" in page.locator("#origin path.asked").get_attribute("d")
        page.locator("#origin td button").first.dispatch_event("pointerdown")
        page.locator("#reasons", has_text="over_share").wait_for()
        mbox.block("127.0.0.8", reason="<img src=x onerror=alert(1)>")
        page.fill("#address", "127.0.0.8")
        page.click("#why button")
        page.get_by_text("<img src=x onerror=alert(1)>").wait_for()
        assert not errors and all(url.startswith(home) for url in asked)
        wait_until(lambda: load.counts[HOME, 200] >= served + 5, "the visitor to be served")
        # Before the stop, which ends the visitor's connection.
        assert {outcome for source, outcome in load.counts.copy() if source == HOME} == {200}
        mbox.server.stop()
        page.get_by_text("No answer").wait_for()
    assert (HOME, 429) not in load.counts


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
        over_share = {
            line["client"]
            for line in mbox.events("would refuse")
            if line["outcome"] == "over_share"
        }
    assert (over_share, {status for _, status in load.counts}) == ({AWAY}, {200})
