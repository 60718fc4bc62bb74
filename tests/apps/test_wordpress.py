"""WordPress in Chromium, set up as docs/guides/wordpress.md says."""

import secrets

import pytest

from tests.apps.deployment import CAFE, HOME, deployed
from tests.apps.floods import Traffic
from tests.apps.guides import DOMAIN
from tests.apps.servers import Servers
from tests.apps.wordpress import PASSWORD, SEARCH_S, USER, WORKERS, WordPress
from tests.support.wire import request

pytestmark = [pytest.mark.apps, pytest.mark.alone, pytest.mark.network]

URL = f"https://{DOMAIN}"
SEARCHES = Traffic(
    DOMAIN,
    costly=request(DOMAIN, "/?s=anything"),
    rate=round(4 * WORKERS / SEARCH_S),
    usual=request(DOMAIN, "/hello-world/"),
)


@pytest.fixture(scope="module")
def wordpress():
    with Servers() as servers:
        yield WordPress(servers)


@pytest.fixture
def site(wordpress):
    with deployed("wordpress", {"/run/wordpress.sock": wordpress.socket}) as site:
        yield site


def log_in(page):
    assert page.goto(f"{URL}/wp-login.php").status == 200
    # The page's own script moves the focus, and would do so in the middle of the typing.
    page.wait_for_selector("#user_login:focus")
    page.fill("#user_login", USER)
    page.fill("#user_pass", PASSWORD)
    page.click("#wp-submit")
    page.wait_for_url(f"{URL}/wp-admin/")


def publish(page, title, text):
    assert page.goto(f"{URL}/wp-admin/post-new.php").status == 200
    page.get_by_role("textbox", name="Add title").fill(title)
    page.get_by_role("button", name="Add default block").click()
    page.get_by_role("document", name="Empty block").fill(text)
    page.get_by_role("button", name="Publish", exact=True).click()
    panel = page.get_by_role("region", name="Editor publish")
    panel.get_by_role("button", name="Publish", exact=True).click()
    panel.get_by_text("is now live").wait_for()


def test_an_editor_logs_in_and_publishes_a_post(wordpress, site, conditions):
    title = secrets.token_hex(8)
    with site.browser() as page:
        assert page.goto(f"{URL}/hello-world/").status == 200
        with conditions(site, SEARCHES):
            log_in(page)
            publish(page, title, "Written at home.")
    assert "<p>Written at home.</p>" in wordpress.published()[title]
    assert wordpress.last_login_address() == HOME
    assert site.interventions() == []


def test_an_editor_who_has_logged_in_publishes_from_a_new_address(wordpress, site, conditions):
    title = secrets.token_hex(8)
    with site.browser() as page:
        log_in(page)
        with conditions(site, SEARCHES):
            site.network.move(CAFE)
            publish(page, title, "Written in a cafe.")
    assert "<p>Written in a cafe.</p>" in wordpress.published()[title]
    assert {outcome for outcome, _ in site.interventions()} <= {"redirect"}
