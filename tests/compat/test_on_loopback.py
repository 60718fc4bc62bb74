"""Today's mboxes honour what a release issued and stored."""

import asyncio
import hashlib
import hmac
import json
import re
import socket

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from mpproxy.client import Client, ContextError
from tests.compat.compare import assert_none, document_breaks
from tests.compat.internals import free_port, wait_until
from tests.compat.release import HOST, secret
from tests.support.mbox import Mbox
from tests.support.wire import Origin

pytestmark = pytest.mark.network

COOKIES = {"http": "mpproxy", "https": "__Host-mpproxy"}


@pytest.fixture(scope="module")
def site():
    with Origin() as origin:
        yield origin


@pytest.fixture(scope="module")
def plain(release, site):
    """With the host carrier, the released blocks, and the admin token that its secret gives."""
    port = free_port()
    with Mbox(
        site,
        {"premium": {"gold": {"weight": 2}}},
        secret_file=release.path("mbox.key"),
        trusted_proxies="127.0.0.0/8",
        asn_file=release.path("ases.txt"),
        blocks_file=release.path("blocks.json"),
        admin={"listen": f"127.0.0.1:{port}"},
    ) as mbox:
        mbox.admin_url = f"http://127.0.0.1:{port}"
        yield mbox


@pytest.fixture(scope="module")
def multipath(release, site):
    """With the cookie carrier. It is `a`, and the other two are down."""
    ports = {name: free_port() for name in "abc"}
    members = {n: {"url": f"https://{n}.{HOST}", "health": f"127.0.0.1:{ports[n]}"} for n in ports}
    own = {
        "redirect": {"carrier": "cookie"},
        "multipath": {"fallback": "redirect"},
        "pseudonyms": {"public_key_files": release.path("pseudonyms.pub")},
    }
    with Mbox(
        site,
        own,
        secret_file=release.path("mbox.key"),
        trusted_proxies="127.0.0.0/8",
        multipath={"name": "a", "listen": members["a"]["health"], "mboxes": members},
    ) as mbox:
        mbox.health_port = ports["a"]
        yield mbox


def ask(mbox, address, *fields, host=HOST, target="/"):
    return mbox.ask(host, target, fields=[f"X-Forwarded-For: {address}", *fields])


def outcome(answer):
    page = re.search(rb"mpproxy: (\w+)", answer.body)
    return page[1].decode() if page else {200: "relayed", 302: "redirect"}[answer.status]


@pytest.mark.parametrize("version", ["IPv4", "IPv6"])
def test_a_token_in_a_host_name_admits_its_sender(release, plain, version):
    stored = release.load("tokens")[f"redirect {version}"]
    host = f"{stored['token']}.{HOST}"
    assert outcome(ask(plain, stored["address"], host=host)) == "relayed"
    assert outcome(ask(plain, "198.51.100.8", host=host)) == "redirect"


@pytest.mark.parametrize("version", ["IPv4", "IPv6"])
def test_a_ticket_is_attested_and_traded_for_a_token(release, multipath, version):
    stored = release.load("messages")[f"ticket {version}"]
    address, sealed, (first, second) = stored["address"], stored["sealed"], stored["shares"]
    step = "/.well-known/mpproxy/"
    onward = ask(multipath, address, host=f"a.{HOST}", target=f"{step}share?{sealed}")
    assert onward["Location"] == f"https://b.{HOST}{step}share?{sealed}.{first}"
    arrived = ask(multipath, address, target=f"{step}arrive?{sealed}.{first}.{second}")
    assert arrived["Location"] == f"http://{HOST}/page?x=1"
    cookie = arrived["Set-Cookie"].partition(";")[0]
    assert outcome(ask(multipath, address, f"Cookie: {cookie}")) == "relayed"


def test_a_pseudonym_admits_its_bearer_unless_it_was_revoked(release, plain, multipath):
    def admitted_by(mbox):
        return [
            name
            for name, each in release.load("pseudonyms").items()
            if ask(mbox, "198.51.100.9", f"X-Pseudonym: {each['pseudonym']}").status == 200
        ]

    assert admitted_by(plain) == ["by the mbox"]
    assert admitted_by(multipath) == ["by the victim"]


def test_stored_blocks_are_listed_and_in_force(release, plain):
    answer = release.output(f"status --blocks --json --url {plain.admin_url}")
    listed = {each["target"]: each for each in answer["blocks"]}
    assert listed.keys() == release.load("blocks").keys()
    assert_none(document_breaks(release.load("blocks"), listed, "blocks"))
    for address in ("192.0.2.7", "233.252.0.1", "2001:db8:bad::2"):
        assert outcome(ask(plain, address)) == "blocked", address
    assert outcome(ask(plain, "203.0.113.5")) == "redirect"  # Its block was lifted.


def test_the_admin_token_makes_a_change_that_loses_nothing_stored(release, plain):
    token = release.run("token -c example-fleet.yaml")
    digest = release.load("outputs")["token -c example-fleet.yaml"]["sha256"]
    assert hashlib.sha256(token.encode()).hexdigest() == digest
    for verb in ("block", "unblock"):
        release.run(f"{verb} 203.0.113.6 --url {plain.admin_url}", MPPROXY_TOKEN=token)
    released, today = (
        {each["target"]: each for each in json.loads(path.read_text())["blocks"]}
        for path in (release.stored / "files/blocks.json", release.folder / "blocks.json")
    )
    assert "203.0.113.6/32" in today
    assert_none(document_breaks(released, today, "blocks.json"))


def test_a_released_mbox_could_check_its_health(release, multipath):
    """The exchange has fresh nonces, so it cannot be stored. This is version 1, written out."""
    key = HKDF(hashes.SHA256(), 32, None, b"mpproxy v1 health").derive(secret("mbox"))
    nonce = bytes(range(16))
    with (
        socket.create_connection(("127.0.0.1", multipath.health_port), 20) as sock,
        sock.makefile("rb") as incoming,
    ):
        challenge = incoming.read(17)
        assert challenge[0] == 1
        sock.sendall(nonce + hmac.digest(key, b"watch " + challenge + nonce, "sha256")[:16])
        tag = hmac.digest(key, b"beat " + nonce + bytes(8) + b"\1a", "sha256")[:16]
        assert incoming.read(17) == b"\1" + tag


def test_a_client_program_reaches_a_site_under_the_released_policy(release, site):
    victim_port, mbox_port = free_port(), free_port()
    files = {"cert_file": f"certs/{HOST}.crt", "key_file": f"certs/{HOST}.key"}
    tls = {"certificates": {name: release.path(path) for name, path in files.items()}}
    contexts = {"policy_files": release.path("policy.json")}
    at_the_mbox = {
        "contexts": contexts | {"victim": f"127.0.0.1:{victim_port}"},
        "origin_tls": {"ca_file": str(release.ca_file)},
    }

    async def program():
        pseudonym = release.load("pseudonyms")["by the mbox"]["pseudonym"]
        options = {"connect_to": f"127.0.0.1:{mbox_port}", "ca_file": release.ca_file}
        async with (
            Client(HOST, pseudonym=pseudonym, timeout=20, **options) as client,
            client.request("POST", "/form", headers={"A": "b"}, body=b"text") as response,
        ):
            assert (response.status, response.headers["content-length"]) == (200, "2")
            assert (await response.read(), response.changed) == (b"ok", set())
        with pytest.raises(ContextError) as caught:
            async with Client(HOST, connect_to=options["connect_to"]) as client:
                await client.request("GET", "/").__aenter__()
        assert caught.value.cause == "policy_altered"  # It was given no authority to trust.

    with (
        Mbox(
            site,
            {"contexts": contexts},
            tls=tls | {"listen": f"127.0.0.1:{victim_port}"},
            proxy_protocol="127.0.0.1",
        ),
        Mbox(
            site,
            at_the_mbox,
            tls={"listen": f"127.0.0.1:{mbox_port}"},
            secret_file=release.path("mbox.key"),
        ),
    ):
        asyncio.run(program())
    assert (site.seen[-1].target, site.seen[-1]["A"], site.seen[-1].body) == ("/form", "b", b"text")


@pytest.mark.parametrize("proof", ["multipath", "fallback", "reduced"])
def test_a_token_in_a_cookie_admits_its_sender(release, multipath, proof):
    if proof == "reduced":
        wait_until(lambda: multipath.events("an mbox is down"), "an mbox to be missed")
    for version in ("IPv4", "IPv6"):
        for scheme, cookie in COOKIES.items():
            stored = release.load("tokens")[f"{proof} {version} {scheme}"]
            fields = f"X-Forwarded-Proto: {scheme}", f"Cookie: {cookie}={stored['token']}"
            assert outcome(ask(multipath, stored["address"], *fields)) == "relayed", stored
            assert outcome(ask(multipath, "198.51.100.8", *fields)) != "relayed"
