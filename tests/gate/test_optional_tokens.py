"""`redirect: {when: auto}`, while the site is calm and while its origin is overloaded."""

import itertools
import threading
from contextlib import contextmanager

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.load import Load, with_workers
from tests.support.mbox import AWAY, HOME, SITE, Mbox, statuses
from tests.support.wire import Origin, request, response

SITE_SETTINGS = {"redirect": {"when": "auto"}}
SETTINGS = {"https": True}
OVER_HTTP = ["Accept: text/html", "Upgrade-Insecure-Requests: 1"]
TAB = [*OVER_HTTP, "Sec-Fetch-Mode: navigate", "Sec-Fetch-Dest: document"]
ADDRESSES = (f"127.0.40.{n}" for n in itertools.count(1))
OTHER_CLIENTS = {
    "an API client": {"fields": ["Authorization: Bearer a", "Accept: application/json"]},
    "git": {"target": "/a.git/info/refs?service=git-upload-pack", "fields": ["User-Agent: git/2"]},
    "a webhook": {"method": "POST", "body": b"{}"},
    "a form": {"method": "POST", "body": b"a=1", "fields": TAB},
    "a monitor": {"method": "HEAD"},
    "a preview": {"fields": ["User-Agent: Mozilla/5.0 (compatible; Bot)", "Accept: text/html"]},
    "a script": {"fields": ["Sec-Fetch-Mode: cors", "Origin: https://b.test"]},
    "a frame": {"fields": [*TAB[:-1], "Sec-Fetch-Dest: iframe"]},
    "a frame over HTTP": {"fields": [*OVER_HTTP, "Referer: http://b.test/"]},
    "a prefetch": {"fields": [*TAB, "Sec-Purpose: prefetch"]},
    "a usual exemption": {"target": "/robots.txt", "fields": TAB},
    "a damaged token": {"fields": ["Cookie: mpproxy=" + "a" * 32]},
}


def token_in(answer):
    return [line for line in answer.all("Set-Cookie") if line.split("=")[0].endswith("mpproxy")]


def ask(mbox, source, **options):
    return mbox.ask(SITE, source=source, **options)


@contextmanager
def overloaded(mbox):
    with Load() as load:
        load.add(mbox, "127.0.41.1", SITE, connections=6)
        wait_until(lambda: mbox.events("the origin is overloaded"), "the overload")
        yield


@pytest.fixture(scope="module")
def busy():
    """An mbox whose own origin is overloaded for as long as these tests take."""
    with Origin() as origin, Origin() as other:
        origin.answer = with_workers(1, 0.02)
        routes = [{"path": "/other/", "origin": other.url}]
        site = SITE_SETTINGS | {"concurrency": {"max": 1}, "routes": routes}
        with Mbox(origin, site, workers=2) as mbox, overloaded(mbox):
            mbox.origin = origin
            yield mbox


@pytest.mark.network
@pytest.mark.usefixtures("http_version")
class TestUnderOverload:
    @pytest.mark.parametrize("client", OTHER_CLIENTS)
    def test_a_client_that_may_not_follow_is_served(self, busy, client):
        assert ask(busy, next(ADDRESSES), **OTHER_CLIENTS[client]).status == 200

    @pytest.mark.parametrize("fields", [TAB, OVER_HTTP])
    def test_a_browser_gets_a_token_and_ends_at_its_own_url(self, busy, fields):
        jar, sources = {}, [next(ADDRESSES)] * 5
        answers = busy.follow(SITE, "/a?b=1", sources, jar, fields)
        assert (statuses(answers), answers[1]["Location"]) == (
            [302, 302, 200],
            f"http://{SITE}/a?b=1",
        )
        assert statuses(busy.follow(SITE, "/b", sources, jar, fields)) == [200]
        assert not any(b"mpproxy" in each.head for each in busy.origin.seen)

    def test_a_browser_that_keeps_no_cookies_is_redirected_once_and_never_again(self, busy):
        sources = [next(ADDRESSES)] * 5
        assert statuses(busy.follow(SITE, "/a", sources, None, TAB)) == [302, 200]
        assert {ask(busy, sources[0], fields=TAB).status for _ in range(6)} == {200}

    @pytest.mark.parametrize("keeps_cookies", [False, True])
    @pytest.mark.parametrize("repeats", [1, 2])
    def test_a_browser_whose_address_keeps_changing_does_not_loop(
        self, busy, keeps_cookies, repeats
    ):
        sources = [each for each in itertools.islice(ADDRESSES, 4) for _ in range(repeats)]
        answers = busy.follow(SITE, "/a", sources, {} if keeps_cookies else None, TAB)
        assert answers[-1].status == 200 and len(answers) <= 3

    def test_a_route_whose_origin_is_calm_redirects_nobody_and_makes_no_regulars(self, busy):
        answer = ask(busy, next(ADDRESSES), target="/other/a", fields=TAB)
        assert (answer.status, answer.all("Set-Cookie")) == (200, token_in(answer))


@pytest.mark.parametrize("options", [{"fields": TAB}, *OTHER_CLIENTS.values()])
def test_nobody_is_redirected_while_the_site_is_calm(mbox, origin, options):
    assert ask(mbox, HOME, **options).status == 200
    assert origin.seen[0].target == options.get("target", "/")


def test_an_origins_own_errors_are_no_overload(mbox, origin):
    origin.answer = response(503)
    assert [mbox.ask(SITE, fields=TAB).status for _ in range(10)] == [503] * 10


@pytest.mark.parametrize(
    ("caching", "fields", "has_cookie"),
    [
        ([], TAB, True),
        (["Cache-Control: no-store"], [], True),
        ([], [], False),
        (["Cache-Control: public, max-age=60"], TAB, False),
        (["Cache-Control: private", "CDN-Cache-Control: max-age=60"], TAB, False),
    ],
)
def test_the_cookie_rides_only_on_what_no_cache_stores(mbox, origin, caching, fields, has_cookie):
    origin.answer = response(200, caching)
    answer = mbox.ask(SITE, fields=fields)
    assert bool(token_in(answer)) == has_cookie
    added = ["private"] * (has_cookie and not caching)
    assert answer.all("Cache-Control") == [each.split(": ")[1] for each in caching[:1]] + added


def test_the_cookie_is_given_again_only_at_a_new_address(mbox):
    jar = {}
    answers = [mbox.follow(SITE, "/", [each], jar, TAB)[0] for each in (HOME, HOME, AWAY, AWAY)]
    assert [len(token_in(each)) for each in answers] == [1, 0, 1, 0]


def test_over_https_the_cookie_works_in_another_sites_frame(mbox):
    (line,) = token_in(mbox.ask(SITE, fields=TAB, tls=True))
    assert {"Secure", "SameSite=None", "Partitioned", "Path=/"} <= set(line.split("; "))


def test_only_a_known_clients_posts_share_a_connection_to_the_origin(mbox, origin):
    """An origin that leaves a body unread would take it for the next client's request."""
    name = next(ADDRESSES)  # It is new to the mbox.
    origin.answer = response(200, [f"X-Mpproxy-Member: {name}"])
    for _ in range(5):
        mbox.ask(SITE, method="POST", body=b"a", fields=[f"Authorization: Bearer {name}"])
    assert [each["Connection"] for each in origin.seen] == ["close", None, None, None, None]


def test_with_the_host_carrier_an_overload_sends_a_browser_to_its_token_host(origin):
    origin.answer = with_workers(1, 0.02)
    site = {"redirect": {"when": "auto", "carrier": "host"}, "concurrency": {"max": 1}}
    with Mbox(origin, site) as mbox:
        assert not token_in(mbox.ask(SITE, fields=TAB))
        with overloaded(mbox):
            first, last = mbox.follow(SITE, "/a", [AWAY] * 3, None, TAB)
            assert (first.location.netloc.endswith(f".{SITE}"), last.status) == (True, 200)
            assert statuses(mbox.follow(SITE, "/a", ADDRESSES, None, TAB)) == [302, 200]


def test_another_sites_script_can_read_a_refusal(origin):
    release = threading.Event()

    def stream(wire, _):
        wire.send(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
        release.wait(20)

    origin.answer = stream
    with (
        Mbox(origin, SITE_SETTINGS, limits={"streams_per_sender": 1}) as mbox,
        mbox.connect() as held,
    ):
        held.send(request(SITE)).head()
        answer = mbox.ask(SITE, fields=["Origin: https://b.test"])
        release.set()
    assert (answer.status, answer["Access-Control-Allow-Origin"]) == (429, "https://b.test")
    assert answer["Access-Control-Expose-Headers"] == "Retry-After"
