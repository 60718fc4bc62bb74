"""Pages and an API on two names, set up as docs/guides/api.md says."""

import ssl

import pytest

from mpproxy.lab.testbed.loopback import free_port
from mpproxy.lab.testbed.namespaces import MODULE
from tests.apps.deployment import CAFE, HOME, deployed
from tests.apps.floods import Traffic, flooded
from tests.apps.guides import DOMAIN
from tests.apps.notes import CONNECTIONS, OTHERS_TOKEN, SEARCH_S, TOKEN
from tests.apps.servers import Servers, require_modules
from tests.support.files import ROOT
from tests.support.wire import request, response

pytestmark = [pytest.mark.apps, pytest.mark.alone, pytest.mark.network]

API, URL = f"api.{DOMAIN}", f"https://{DOMAIN}"
RATE = round(4 * CONNECTIONS / SEARCH_S)
OTHERS_CALL = request(API, "/notes", fields=[f"Authorization: Bearer {OTHERS_TOKEN}"])
API_SEARCHES = Traffic(API, request(API, "/search"), RATE, usual=OTHERS_CALL)
PAGE_SEARCHES = Traffic(DOMAIN, request(DOMAIN, "/search"), RATE, usual=request(DOMAIN, "/page/1"))
UNKNOWN_TOKEN = {"detail": "unknown token"}
# A newcomer may meet these in a flood, and nothing after its first page.
WAY_IN = {("redirect", "/page/1"), ("over_share", "/page/1")}

NO_THIRD_PARTY_COOKIES = {"profile": {"cookie_controls_mode": 1}}
NO_COOKIES = {"profile": {"default_content_setting_values": {"cookies": 2}}}


@pytest.fixture
def site():
    require_modules("fastapi", "httpx")
    with Servers() as servers:
        ports = {"9000": free_port(), "8000": free_port()}
        for name, port in zip(("pages", "api"), ports.values(), strict=True):
            options = "--factory", f"tests.apps.notes:{name}", "--port", port, "--no-access-log"
            servers.start(name, port, *MODULE, "uvicorn", *options, cwd=ROOT)
        with deployed("api", ports) as site:
            yield site


def call(site, source, method, token, note=None):
    """Each call has a new client, and so no cookies."""
    import httpx

    context = ssl.create_default_context(cafile=site.ca_file)
    transport = httpx.HTTPTransport(verify=context, local_address=source)
    with httpx.Client(transport=transport, follow_redirects=False, timeout=60) as client:
        answer = client.request(
            method,
            f"https://127.0.0.1:{site.port}/notes",
            headers={"Host": API, "Authorization": f"Bearer {token}"},
            json=note and {"note": note},
            extensions={"sni_hostname": API},
        )
    assert "X-Mpproxy-Member" not in answer.headers
    assert answer.status_code in (200, 201, 401), answer.text
    return [answer.status_code, answer.json()]


def test_a_program_calls_the_api_from_any_address(site, conditions):
    assert call(site, HOME, "GET", TOKEN) == [200, []]
    with conditions(site, API_SEARCHES):
        for source in (HOME, CAFE):
            assert call(site, source, "PUT", TOKEN, source) == [
                201,
                {"from": source, "by": "https"},
            ]
        assert call(site, CAFE, "GET", TOKEN) == [200, [HOME, CAFE]]
        assert call(site, HOME, "GET", "wrong") == [401, UNKNOWN_TOKEN]
    assert site.interventions() == []


def test_a_page_calls_the_api_after_a_preflight(site, conditions):
    assert call(site, HOME, "GET", TOKEN) == [200, []]
    with site.browser() as page, conditions(site, API_SEARCHES):
        page.goto(f"{URL}/page/1")
        added = page.evaluate(f"call('PUT', '{TOKEN}', 'a note')")
        assert added == [201, {"from": HOME, "by": "https"}]
        assert page.evaluate(f"call('GET', '{TOKEN}')") == [200, ["a note"]]
        assert page.evaluate("call('GET', 'wrong')") == [401, UNKNOWN_TOKEN]
    preflights = [line for line in site.events("request") if line.get("method") == "OPTIONS"]
    assert {line["status"] for line in preflights} == {200}
    assert site.interventions() == []


def watch_token_redirects(page):
    """Returns a list that grows. The waiting room's redirects are of another kind."""
    urls = []
    page.on("request", lambda sent: "mpproxy_hop=" in sent.url and urls.append(sent.url))
    return urls


def read_and_post(frame):
    """Starts at the first page, which may still be behind the waiting room."""
    for number in (1, 2, 3):
        frame.get_by_role("heading", name=f"Page {number}").wait_for()
        frame.wait_for_load_state()
        assert frame.evaluate("document.images[0].naturalWidth") == 8
        assert frame.inner_text("#cookie") == "none"
        if number < 3:
            frame.click("a")
    frame.fill("[name=name]", "Ada")
    frame.click("button")
    frame.get_by_role("heading", name="Hello, Ada").wait_for()


def test_another_site_embeds_the_pages_without_third_party_cookies(site, origin, conditions):
    embedding = f'<iframe name="embedded" src="{URL}/page/1" height="400"></iframe>'.encode()
    origin.answer = response(200, ["Content-Type: text/html"], embedding)
    with site.browser(NO_THIRD_PARTY_COOKIES) as page, conditions(site, PAGE_SEARCHES):
        redirects = watch_token_redirects(page)
        page.goto(origin.url.replace("127.0.0.1", "localhost"))
        read_and_post(page.frame("embedded"))
        kept = {cookie["name"]: cookie.get("partitionKey") for cookie in page.context.cookies()}
    assert kept["__Host-mpproxy"] == "http://localhost"
    assert redirects == []
    assert set(site.interventions()) <= WAY_IN


def test_a_browser_without_cookies_gets_its_pages(site, conditions):
    with site.browser(NO_COOKIES) as page, conditions(site, PAGE_SEARCHES):
        redirects = watch_token_redirects(page)
        page.goto(f"{URL}/page/1")
        read_and_post(page.main_frame)
    assert len(redirects) == (conditions is flooded)
    assert set(site.interventions()) <= WAY_IN
