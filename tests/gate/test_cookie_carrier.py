import pytest

from tests.support.mbox import AWAY, HOME, SITE, statuses
from tests.support.wire import response

SITE_SETTINGS = {"redirect": {"carrier": "cookie"}, "aliases": f"www.{SITE}"}
SETTINGS = {"https": True}
BROWSER = ["Upgrade-Insecure-Requests: 1"]


@pytest.mark.parametrize("target", ["/", "/p?", "/p?a=1&b=%2F", "//evil.test/x"])
def test_the_origin_sees_neither_the_cookie_nor_the_mark(mbox, origin, target):
    responses = mbox.follow(f"{SITE}:81", target, jar={"a": "1"}, method="PUT", body=b"data")
    assert statuses(responses) == [307, 200]
    assert responses[0].location.netloc == f"{SITE}:81"
    (seen,) = origin.seen
    assert (seen.target, seen["Cookie"], seen.body) == (target, "a=1", b"data")


def test_a_browser_ends_up_at_the_address_that_it_asked_for(mbox):
    responses = mbox.follow(SITE, "/p?a=1", jar={}, fields=BROWSER)
    assert statuses(responses) == [302, 302, 200]
    assert responses[1]["Location"] == f"http://{SITE}/p?a=1"


@pytest.mark.parametrize("fields", [[], BROWSER])
def test_a_new_address_takes_one_redirect(mbox, fields):
    mbox.follow(SITE, jar=(jar := {}))
    assert statuses(mbox.follow(SITE, "/", [HOME] * 3, jar, fields)) == [200]
    assert statuses(mbox.follow(SITE, "/", [AWAY] * 3, jar, fields)) == [302, 200]


@pytest.mark.parametrize("fields", [[], BROWSER, ["Cookie: mpproxy=stale"]])
def test_a_client_that_keeps_no_cookies_gets_a_page(mbox, origin, fields):
    *redirects, last = mbox.follow(SITE, fields=fields)
    assert (last.status, origin.seen) == (403, [])
    assert len(redirects) <= 6


@pytest.mark.parametrize("fields", [[], BROWSER])
def test_reloading_that_page_works_once_cookies_are_allowed(mbox, origin, fields):
    target = "/p?a=1"
    for _ in range(3):
        *redirects, last = mbox.follow(SITE, target, fields=fields)
        assert (len(redirects), b"cookies_refused" in last.body) == (2, True)
        target = redirects[-1]["Location"].removeprefix(f"http://{SITE}")
    assert mbox.follow(SITE, target, jar={}, fields=fields)[-1].status == 200
    assert origin.seen[0].target == "/p?a=1"


def test_a_client_that_is_let_in_at_each_new_address_is_in_no_loop(mbox):
    jar = {}
    for number in range(1, 11):
        assert statuses(mbox.follow(SITE, "/", [f"127.0.2.{number}"] * 3, jar)) == [302, 200]


@pytest.mark.parametrize("fields", [[], BROWSER])
def test_an_address_that_never_stays_gets_a_page(mbox, fields):
    responses = mbox.follow(SITE, "/", (f"127.0.1.{n}" for n in range(1, 50)), {}, fields)
    assert statuses(responses) == [302] * 6 + [403]
    assert b"address_changes" in responses[-1].body


def test_other_cookies_pass_as_they_came_both_ways(mbox, origin):
    mbox.follow(SITE, jar=(jar := {}))
    origin.answer = response(fields=["Set-Cookie: s=1"])
    cookie = f'Cookie: not-mpproxy=1;b="x y"; mpproxy=old; mpproxy={jar["mpproxy"]};c'
    set_cookies = mbox.ask(SITE, fields=[cookie]).all("Set-Cookie")
    assert [line for line in set_cookies if not line.startswith("mpproxy-regular=")] == ["s=1"]
    assert origin.seen[-1]["Cookie"] == 'not-mpproxy=1;b="x y";c'


def test_an_alias_is_served_under_its_own_name(mbox, origin):
    origin.answer = response(303, [f"Location: http://{SITE}/next"])
    *_, last = mbox.follow(f"www.{SITE}", jar={}, fields=[f"Origin: http://www.{SITE}"])
    assert last["Location"] == f"http://www.{SITE}/next"
    assert (origin.seen[0]["Host"], origin.seen[0]["Origin"]) == (SITE, f"http://{SITE}")


def test_a_link_to_a_token_host_leads_home(mbox):
    assert mbox.ask(f"{'a' * 32}.{SITE}", "/a")["Location"] == f"http://{SITE}/a"


def test_over_https_the_cookie_is_secure(mbox):
    cookie = mbox.ask(SITE, tls=True)["Set-Cookie"]
    assert cookie.startswith("__Host-mpproxy=")
    assert {"Secure", "HttpOnly", "Path=/"} <= set(cookie.split("; "))
