"""The dashboard's panels for a link and for a CHM."""

import pytest

from mpproxy.lab.testbed.namespaces import begin
from mpproxy.lab.testbed.network import Network, Testbed
from tests.support.browser import chromium
from tests.support.dashboard import Dashboard
from tests.support.files import ROOT
from tests.support.skips import require_tun
from tests.support.testbed import upload

ADMIN = {"listen": "127.0.0.1:9090"}
FILES = ROOT / "mpproxy/admin/dashboard"


def dashboard_of(place, browser):
    """The browser is outside the namespace, so curl calls the API for it."""

    def fetch(route):
        url = route.request.url
        if "/api/" in url:
            route.fulfill(body=place.run("curl", "-sg", "--noproxy", "*", url))
        else:
            route.fulfill(path=FILES / (url.rpartition("/")[2] or "index.html"))

    page = browser.new_page()
    page.route("**", fetch)
    return Dashboard(page, f"http://{ADMIN['listen']}/")


@pytest.mark.long
def test_a_full_link_and_a_silent_chm_show(stack):
    require_tun(4)
    bed = Testbed(stack, Network(engine="nfqueue"), clients=3)
    bed.start_origin()
    chm = bed.start_chm(admin=ADMIN)
    bed.start_mbox(admin=ADMIN, workers=1)
    with chromium() as page:
        at_chm = dashboard_of(bed.victim, page.context.browser)
        at_chm.wait_for_headline("good", "Every tunnel is up")
        at_chm.check_layout("chm")
        at_chm.page.close()
        dashboard = dashboard_of(bed.mbox, page.context.browser)
        upload(bed)
        dashboard.wait_for("#link", "has room")
        bots = bed.daemon(
            bed.mbox, "datagrams", "4", "60000000", "1", "0", f"{bed.plan.client(1)} 9", stdin=-1
        )
        begin(bots.wait_for("ready"))
        dashboard.wait_for_headline("warning", "The link is overloaded")
        dashboard.wait_for("#link .figure:not(.zero)", "dropped")
        dashboard.check_layout("link")
        chm.stop()
        dashboard.wait_for_headline("bad", "The CHM is silent")
        dashboard.check_layout("chm-silent")
        dashboard.page.unroute_all(behavior="wait")
