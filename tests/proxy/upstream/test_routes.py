"""Routes, wildcard hosts, Unix sockets and header edits, at a real mbox."""

import os
import socket
import threading
import time
from contextlib import ExitStack

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.files import mpproxy
from tests.support.load import Load
from tests.support.mbox import HOME, SITE, Mbox
from tests.support.wire import OK, Origin, Wire, request, response

pytestmark = pytest.mark.network
AUTO = {"redirect": {"when": "auto"}}


@pytest.fixture(scope="module")
def routed():
    with Origin() as pages, Origin() as api:
        routes = [
            {"path": "/api/slow", "origin": api.url, "timeouts": {"response": "200ms"}},
            {
                "path": "/api/",
                "origin": api.url,
                "request_headers": {"set": {"Host": "api.inside"}},
            },
            {"path": "*.css", "response_headers": {"set": {"Cache-Control": "public, max-age=9"}}},
            {"header": {"X-Beta": "*"}, "method": "GET", "origin": api.url},
        ]
        site = AUTO | {
            "aliases": [f"www.{SITE}", f"*.{SITE}"],
            "routes": routes,
            "hsts": {"max_age": "2d", "include_subdomains": True},
            "request_headers": {
                "set": {"X-Real-IP": "{client}", "X-Where": "{scheme}://{host} {other}"},
                "remove": ["X-Debug", "X-Forwarded-For"],
            },
            "response_headers": {"set": {"X-Frame-Options": "DENY"}, "remove": "Server"},
        }
        others = [{"host": "*.deep.victim.test", "origin": api.url} | AUTO]
        sites = [{"host": SITE, "origin": pages.url} | site, *others]
        with Mbox(pages, https=True, sites=sites) as mbox:
            mbox.pages, mbox.api = pages, api
            yield mbox


@pytest.fixture
def mbox(routed, http_version):
    routed.pages.reset()
    routed.api.reset()
    return routed


@pytest.mark.parametrize(
    ("options", "is_api"),
    [
        ({"target": "/api/a?b=../.."}, True),
        ({"target": "/api/a", "method": "POST", "fields": ["X-HTTP-Method-Override: PUT"]}, True),
        ({"fields": ["x-beta: 1"]}, True),
        ({"fields": ["X-Beta: 1"], "method": "DELETE"}, False),
        ({"target": "/apiary"}, False),
        ({"target": "/a.css"}, False),
        ({"target": "/api/../admin"}, False),
        ({"target": "/api/%2e%2e/admin"}, False),
        ({"target": "/api/..;/admin"}, False),
        ({"target": "/api/a", "fields": ["X-Original-URL: /admin"]}, False),
    ],
)
def test_a_request_takes_the_first_route_that_it_truly_matches(mbox, options, is_api):
    assert mbox.ask(SITE, **options).status == 200
    assert (len(mbox.api.seen), len(mbox.pages.seen)) == (is_api, not is_api)


def test_a_route_has_its_own_timeouts(mbox):
    mbox.api.answer = lambda wire, _: not wire.is_closed()
    assert mbox.ask(SITE, "/api/slow").status == 504


@pytest.mark.parametrize(
    "more", [[], pytest.param(["Connection: X-Where"], marks=pytest.mark.once)]
)
def test_request_headers_are_set_and_removed_however_a_client_spells_them(mbox, more):
    forged = ["x_real_ip: 1", "X.Where: 1", "x-debug: 1", "X_Debug: 1", *more]
    mbox.ask(f"www.{SITE}:81", "/api/a", fields=forged)
    assert sorted(mbox.api.seen[0].fields) == [
        (b"Host", b"api.inside"),
        (b"X-Forwarded-Proto", b"http"),
        (b"X-Real-IP", HOME.encode()),
        (b"X-Where", b"http://www.victim.test:81 {other}"),
    ]


def test_response_headers_are_set_and_removed_before_our_cookie_is_considered(mbox):
    mbox.pages.answer = response(200, ["server: x", "X-Frame-Options: SAMEORIGIN"])
    page, style = (mbox.ask(SITE, path, fields=["Accept: text/html"]) for path in ("/", "/a.css"))
    assert {(each["Server"], each["X-Frame-Options"]) for each in (page, style)} == {(None, "DENY")}
    assert (page["Cache-Control"], bool(page.all("Set-Cookie"))) == ("private", True)
    assert (style["Cache-Control"], style.all("Set-Cookie")) == ("public, max-age=9", [])

    mbox.api.answer = mbox.pages.answer  # The same head, at a site with no edits.
    assert mbox.ask("a.deep.victim.test")["Server"] == "x"


def test_hsts_is_on_every_response_over_https_and_on_none_over_http(mbox):
    mbox.api.answer = lambda *_: False
    answers = [mbox.ask(SITE, path, tls=True) for path in ("/", "/api/a")]
    assert [each.status for each in answers] == [200, 502]
    assert {each["Strict-Transport-Security"] for each in answers} == {
        "max-age=172800; includeSubDomains"
    }
    assert mbox.ask(SITE)["Strict-Transport-Security"] is None


def test_the_redirect_to_https_can_be_permanent(origin):
    with Mbox(origin, AUTO | {"https_only": "permanent"}, https=True) as mbox:
        get, post = mbox.ask(SITE, "/a?b"), mbox.ask(SITE, "/a", "POST", body=b"")
    assert (get.status, post.status, get["Location"]) == (301, 308, f"https://{SITE}/a?b")


@pytest.mark.parametrize(
    ("name", "told", "is_deep"),
    [
        ("Shop.victim.test:81", "shop.victim.test:81", False),
        ("a.b.victim.test", "a.b.victim.test", False),
        ("a" * 32 + ".victim.test", "a" * 32 + ".victim.test", False),
        ("www.victim.test", SITE, False),
        ("deep.victim.test", "deep.victim.test", False),
        ("a.deep.victim.test", "a.deep.victim.test", True),
    ],
)
def test_the_closest_name_wins_and_a_wildcard_passes_the_host_on(mbox, name, told, is_deep):
    mbox.ask(name)
    assert (mbox.api if is_deep else mbox.pages).seen[0]["Host"] == told


@pytest.mark.parametrize(
    "name", ["*.victim.test", ".victim.test", "a..victim.test", "avictim.test"]
)
def test_a_wildcard_takes_no_other_name(mbox, name):
    assert mbox.ask(name).status == 421


@pytest.mark.parametrize("other", ["b.victim.test", SITE, "www.victim.test"])
def test_names_under_a_wildcard_are_not_taken_for_each_other(mbox, other):
    """Or one tenant's page would pass another's check against cross-site requests."""
    mbox.pages.answer = response(302, [f"Location: http://{other}/a"])
    answer = mbox.ask("a.victim.test", "/a", fields=[f"Origin: http://{other}"])
    assert (answer["Location"], mbox.pages.seen[0]["Origin"]) == (
        f"http://{other}/a",
        f"http://{other}",
    )
    mbox.ask(SITE, fields=["Origin: http://a.victim.test"])
    assert mbox.pages.seen[1]["Origin"] == "http://a.victim.test"


def test_an_origin_on_a_unix_socket_is_waited_for_while_its_backlog_is_full(tmp_path):
    with ExitStack() as stack:
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        listener.bind(str(path := tmp_path / "app.sock"))
        listener.listen(0)
        path.chmod(0o600)
        if not os.geteuid():
            os.chown(path, 65534, 65534)  # Root's workers give up most of their privileges.
        mbox = stack.enter_context(Administered(f"unix:{path}", AUTO, tmp_path))
        clients = [stack.enter_context(mbox.connect()).send(request(SITE)) for _ in range(5)]
        wait_until(lambda: mbox.metric("origin_in_flight") == 5, "the requests")
        for _ in clients:
            wire = stack.enter_context(Wire(listener.accept()[0]))
            assert wire.head()["X-Forwarded-For"] == HOME
            wire.send(OK)
        assert [client.read().status for client in clients] == [200] * 5


def test_a_slow_api_does_not_hold_up_the_pages(tmp_path):
    with Origin() as pages, Origin() as api:
        release = threading.Event()
        api.answer = lambda wire, _: release.wait(20) and wire.send(OK)
        site = AUTO | {"routes": [{"path": "/api/", "origin": api.url}]}
        with Administered(pages, site, tmp_path) as mbox, ExitStack() as stack:
            stack.callback(release.set)
            for _ in range(300):
                stack.enter_context(mbox.connect()).send(request(SITE, "/api/a"))
            wait_until(lambda: len(api.seen) >= 32, "the API to fill")
            assert {mbox.ask(SITE).status for _ in range(20)} == {200}
            assert len(api.seen) < 300
            assert mbox.metric("pool_in_flight", pool=api.url) >= 32
            assert mbox.metric("origin_in_flight") == 0
            assert mbox.api("status")["sites"][0]["routes"][0]["pool"] == api.url
            assert "route to" in mpproxy("status", "-c", mbox.file).stdout


def test_two_sites_on_one_origin_share_its_limit_across_a_reload(origin, tmp_path):
    lock, counts = threading.Lock(), [0]

    def count(wire, _):
        with lock:
            counts.append(counts[-1] + 1)
        time.sleep(0.02)
        with lock:
            counts.append(counts[-1] - 1)
        return wire.send(OK)

    origin.answer = count
    sites = [
        AUTO | {"host": host, "origin": origin.url, "concurrency": {"max": 2}}
        for host in (SITE, "b.test")
    ]
    with Administered(origin, None, tmp_path, sites=sites) as mbox, Load() as load:
        load.add(mbox, "127.0.42.1", SITE, connections=4)
        load.add(mbox, "127.0.42.2", "b.test", connections=4)
        wait_until(
            lambda: min(load.counts["127.0.42.1", 200], load.counts["127.0.42.2", 200]) > 10,
            "answers",
        )
        assert '"reloaded"' in mbox.reload(mbox.settings() | {"sites": sites[::-1]})
        before = len(origin.seen)
        wait_until(lambda: len(origin.seen) > before + 20, "more answers")
    assert max(counts) == 2
    assert {status for _, status in load.counts} == {200}


def test_an_old_token_host_of_a_wildcard_sites_alias_leads_to_the_alias(origin):
    with Mbox(origin, {"host": f"*.{SITE}", "aliases": "other.test"}) as mbox:
        assert mbox.ask("a" * 32 + ".other.test", "/a")["Location"] == "http://other.test/a"
