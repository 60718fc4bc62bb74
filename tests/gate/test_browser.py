"""Headless Chromium, through the mbox, to a Django site."""

import base64
import hashlib
import subprocess
from contextlib import contextmanager

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.browser import chromium, said, submit
from tests.support.deployments import Multipath, SourceAs
from tests.support.mbox import SITE, Mbox
from tests.support.network import Network

pytestmark = pytest.mark.network


def browser_page(mbox):
    certificate = x509.load_pem_x509_certificate((mbox.folder / f"{SITE}.crt").read_bytes())
    key = certificate.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    pin = base64.b64encode(hashlib.sha256(key).digest()).decode()
    return chromium(f"--ignore-certificate-errors-spki-list={pin}")


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("carrier", ["host", "cookie"])
def test_a_visitor_logs_in_posts_and_moves_between_networks(shop, carrier, scheme):
    with (
        Mbox(shop, {"redirect": {"carrier": carrier}}, https=True) as mbox,
        Network(mbox.tls_port if scheme == "https" else mbox.port, "127.0.3.1") as network,
        browser_page(mbox) as page,
    ):
        page.goto(f"{scheme}://{SITE}:{network.port}/notes")
        assert submit(page, username="visitor", password="secret") == "visitor:"
        assert submit(page, note="first") == "visitor:first"

        network.move("127.0.3.2")
        page.reload()
        assert said(page) == "visitor:first"

        network.move("127.0.3.3")  # Between a form and its submission.
        assert submit(page, note="second") == "visitor:second"
        assert page.url.endswith(f"{SITE}:{network.port}/notes")
        lines = [line for line in mbox.events("request") if line.get("path") == "/notes"]
        assert [line["status"] for line in lines if line["client"] == "127.0.3.2"] == [302, 200]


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
