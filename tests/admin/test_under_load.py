"""What an operator sees of a flood of requests, and what a fleet makes of one."""

from contextlib import ExitStack

import pytest

from mpproxy.lab.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.browser import chromium
from tests.support.load import Load, with_workers
from tests.support.mbox import AWAY, HOME, SITE
from tests.support.redis import Redis

pytestmark = pytest.mark.alone


def test_the_dashboard_shows_a_flood_and_why_an_address_is_refused(origin, tmp_path):
    origin.answer = with_workers(4, 0.02)
    with Administered(origin, folder=tmp_path) as mbox, chromium() as page, Load() as load:
        asked, errors = [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(home := f"http://localhost:{mbox.admin_port}/")
        page.get_by_text(f"{SITE} is calm.").wait_for()
        load.add(mbox, HOME, mbox.host(), gap_s=0.1)
        wait_until(lambda: load.counts[HOME, 200] > 5, "a calm start")
        load.add(mbox, AWAY, mbox.host(AWAY), 300, 0.1)
        page.get_by_text("Its origin is full").wait_for()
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
        mbox.server.stop()
        page.get_by_text("No answer").wait_for()
    assert (HOME, 429) not in load.counts


def test_a_dry_run_reports_the_heavy_sender_and_serves_it(origin, tmp_path):
    origin.answer = with_workers(4, 0.02)
    with (
        Administered(origin, folder=tmp_path, dry_run=True, log={"access_per_second": 999}) as mbox,
        Load() as load,
    ):
        load.add(mbox, HOME, SITE, gap_s=0.1)
        wait_until(lambda: load.counts[HOME, 200] > 5, "a calm start")
        load.add(mbox, AWAY, SITE, 250)
        wait_until(lambda: mbox.metric("would_refuse_total", outcome="over_share") > 50, "reports")
        heavy = {
            line["client"]
            for line in mbox.events("would refuse")
            if line["outcome"] == "over_share"
        }
    assert (heavy, {status for _, status in load.counts}) == ({AWAY}, {200})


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
            return served[AWAY, 200] < 1.4 * sum(served[source, 200] for source in others) / len(
                others
            )

        wait_until(lambda: is_even() and is_even(), "the spreader to have one share", 40)
