"""Headless Chromium, through the mbox, to a Django site."""

import itertools
import subprocess
from contextlib import contextmanager

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.browser import chromium, said, submit, trusting
from tests.support.deployments import Multipath, SourceAs
from tests.support.h2_wire import needs_http2
from tests.support.mbox import SITE, Mbox
from tests.support.network import Network

pytestmark = pytest.mark.network

ADDRESSES = (f"127.0.3.{n}" for n in itertools.count(1))
WAYS = [("http", "http/1.1"), pytest.param("https", "h2", marks=needs_http2), ("https", "http/1.1")]


def browser_page(mbox):
    return chromium(trusting(mbox.folder / f"{SITE}.crt"))


@pytest.fixture(scope="module")
def shop_mbox(shop):
    with Mbox(shop, https=True, log={"every_request": True}) as mbox:
        yield mbox


@pytest.fixture(scope="class")
def browser(shop_mbox):
    with browser_page(shop_mbox) as page:
        yield page.context.browser


class TestOneBrowser:
    """A class, so that its browser has ended before the next test starts one."""

    @pytest.mark.parametrize("carrier", ["host", "cookie"])
    @pytest.mark.parametrize(("scheme", "protocol"), WAYS)
    def test_a_visitor_logs_in_posts_and_moves_between_networks(
        self, shop_mbox, browser, carrier, scheme, protocol
    ):
        mbox, settings = shop_mbox, shop_mbox.settings()
        settings["sites"][0]["redirect"] = {"carrier": carrier}
        assert '"reloaded"' in mbox.reload(settings | {"http2": (scheme, protocol) != WAYS[-1]})
        home, cafe, train = itertools.islice(ADDRESSES, 3)
        with (
            Network(mbox.tls_port if scheme == "https" else mbox.port, home) as network,
            browser.new_page() as page,
        ):
            page.goto(f"{scheme}://{SITE}:{network.port}/notes")
            assert submit(page, username="visitor", password="secret") == "visitor:"
            assert submit(page, note="first") == "visitor:first"

            network.move(cafe)
            page.reload()
            assert said(page) == "visitor:first"

            network.move(train)  # Between a form and its submission.
            assert submit(page, note="second") == "visitor:second"
            assert page.url.endswith(f"{SITE}:{network.port}/notes")
            assert page.evaluate("performance.getEntries()[0].nextHopProtocol") == protocol
        lines = [line for line in mbox.events("request") if line.get("path") == "/notes"]
        assert [line["status"] for line in lines if line["client"] == cafe] == [302, 200]


def lapsed(world, page):
    visitor = world.visitor("127.0.0.1")
    visitor.jar = {c["name"]: c["value"] for c in page.context.cookies() if "mpproxy" in c["name"]}
    return "/.well-known/" in visitor.ask(page.url)["Location"]


@contextmanager
def source_as(origin, site):
    with SourceAs(origin, site) as world:
        world.start_mbox(), world.start_proxy()
        world.submit(world.upload())
        wait_until(lambda: world.visitor().ask(world.url()).status == 302, "the proxy's key")
        yield world


@pytest.mark.parametrize("carrier", ["host", "cookie"])
@pytest.mark.parametrize("mechanism", [Multipath, source_as])
@pytest.mark.long
def test_chromium_and_curl_get_through_the_stronger_proofs(shop, mechanism, carrier):
    with (
        mechanism(shop, {"redirect": {"carrier": carrier, "lifetime": "2s"}}) as world,
        browser_page(world) as page,
    ):
        steps = []
        page.on("request", lambda request: steps.append(request.url))
        for scheme in ("http", "https"):
            url = world.url(scheme=scheme, path="/notes")
            page.context.clear_cookies()
            page.goto(url)
            assert submit(page, username="visitor", password="secret") == "visitor:"

            steps.clear()  # The token lapses between a form and its submission.
            wait_until(lambda: lapsed(world, page), "the token to lapse")
            assert submit(page, note="first") == "visitor:first"
            assert any(step.startswith(scheme + ":") and "/arrive?" in step for step in steps)

            curl = ["curl", "-qfsL", "--noproxy", "*", "--connect-to", "::127.0.0.1:"]
            curl += ["--cacert", world.ca_file, *(["-b", ""] if carrier == "cookie" else [])]
            assert b"password" in subprocess.run([*curl, url], capture_output=True).stdout
