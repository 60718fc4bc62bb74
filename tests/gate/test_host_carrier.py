import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.mbox import AWAY, HOME, SITE, Mbox, statuses
from tests.support.wire import Origin, request, response

SITE_SETTINGS = {"aliases": [f"www.{SITE}", "other-name.test"]}
NO_HOST = pytest.param("", marks=pytest.mark.once)  # In HTTP/2 it is malformed, and is reset.


def test_only_a_request_with_its_senders_token_reaches_the_origin(mbox, origin):
    host = mbox.host()
    altered = host[:20] + ("a" if host[20] != "a" else "b") + host[21:]
    assert statuses([mbox.ask(SITE), mbox.ask(altered), mbox.ask(host, source=AWAY)]) == [302] * 3
    assert not origin.seen
    assert mbox.ask(host.upper() + ".").body == b"ok"


@pytest.mark.parametrize("target", ["/p?a=1&b=2", "//evil.test/x", "/\\evil.test", "/%2F?%0d%0a"])
def test_the_redirect_keeps_the_port_and_the_target_and_is_not_stored(mbox, target):
    answer = mbox.ask(f"{SITE}:8443", target)
    assert answer["Location"] == f"http://{mbox.host()}:8443{target}"
    assert answer["Cache-Control"] == "no-store"


@pytest.mark.parametrize(
    "host", ["evil.test", f"a.{SITE}", f"{SITE}.evil.test", f"{SITE}:1@e", NO_HOST]
)
def test_a_host_that_is_not_ours_gets_421(mbox, host):
    assert mbox.ask(host).status == 421


def test_a_first_post_arrives_whole_even_from_a_client_that_reads_only_after_sending(mbox, origin):
    body = bytes(range(256)) * 100_000
    assert statuses(mbox.follow(SITE, method="POST", body=body)) == [307, 200]
    (seen,) = origin.seen
    assert (seen.line, seen.body) == (b"POST / HTTP/1.1", body)


@pytest.mark.once
def test_the_body_of_a_redirected_request_is_not_taken_for_another(mbox, origin):
    hidden = request(mbox.host(), "/hidden")
    with mbox.connect() as wire:
        wire.send(request(SITE, method="POST", body=hidden) + request(mbox.host(), "/next"))
        assert statuses([wire.read(), wire.read()]) == [307, 200]
    assert [seen.target for seen in origin.seen] == ["/next"]


def test_an_expired_token_is_replaced(origin):
    with Mbox(origin, {"redirect": {"lifetime": "1s"}}) as mbox:
        host = mbox.host()
        wait_until(lambda: mbox.ask(host).status == 302, "the token to expire")
        assert statuses(mbox.follow(host, method="POST", body=b"form")) == [307, 200]
    assert origin.seen[-1].body == b"form"


def test_someone_elses_link_takes_one_redirect(mbox):
    assert statuses(mbox.follow(mbox.host(AWAY))) == [302, 200]


def test_a_link_may_be_passed_on_and_on(mbox):
    host = SITE
    for number in range(1, 11):
        responses = mbox.follow(host, sources=[f"127.0.3.{number}"] * 3)
        assert statuses(responses) == [302, 200]
        host = responses[0].location.netloc


def test_an_address_that_never_stays_gets_a_page_that_says_so(mbox, origin):
    responses = mbox.follow(SITE, sources=(f"127.0.1.{n}" for n in range(1, 50)))
    assert statuses(responses) == [302] * 6 + [403]
    assert b"address" in responses[-1].body
    assert not origin.seen


def test_an_address_that_settles_gets_through(mbox):
    sources = itertools.chain([HOME, AWAY, HOME], itertools.repeat(AWAY, 5))
    assert statuses(mbox.follow(SITE, sources=sources)) == [302] * 4 + [200]


def test_ten_first_requests_at_once_all_succeed(mbox):
    with ThreadPoolExecutor(10) as pool:
        chains = pool.map(lambda _: mbox.follow(SITE, sources=["127.0.2.1"] * 3), range(10))
    assert [statuses(chain) for chain in chains] == [[302, 200]] * 10


@pytest.mark.parametrize("alias", SITE_SETTINGS["aliases"])
def test_an_alias_leads_to_the_sites_own_token_host(mbox, alias):
    assert mbox.host(name=alias) == mbox.host()


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("http://victim.test/a?b#c", "http://{here}:81/a?b#c"),
        ("HTTP://Victim.Test.:81", "http://{here}:81"),
        ("//www.victim.test/a", "http://{here}:81/a"),
        ("https://victim.test/a", "https://{here}/a"),
        ("http://127.0.0.1:{port}/a", "http://{here}:81/a"),
        ("http://victim.test:{port}/a/", "http://{here}:81/a/"),
        ("http://victim.test:5/a", None),
        ("http://victim.test.evil.test/", None),
        ("http://victim.test@evil.test/", None),
        ("http://shop.victim.test/", None),
        ("/a?next=http://victim.test/", None),
    ],
)
def test_a_location_at_the_site_stays_on_the_token_host(mbox, origin, written, expected):
    here, written = mbox.host(), written.format(port=origin.port)
    origin.answer = response(302, [f"Location: {written}", f"Refresh: 0; url={written}"])
    answer = mbox.ask(f"{here}:81")
    expected = (expected or written).format(here=here)
    assert (answer["Location"], answer["Refresh"]) == (expected, f"0; url={expected}")


def test_one_visitors_location_is_not_remembered_for_another(mbox, origin):
    origin.answer = response(302, [f"Location: http://{SITE}/a"])
    for source in (HOME, AWAY):
        assert mbox.get(source=source).location.netloc == mbox.host(source)


def test_an_origin_that_insists_on_an_alias_is_reported_and_does_not_loop(mbox, origin):
    origin.answer = response(301, [f"Location: http://www.{SITE}/a"])
    assert mbox.get("/a").status == 502
    assert "host" in mbox.events("the origin redirects to an alias")[0]["remedy"]


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        ("http://{here}:81", "http://victim.test:81"),
        ("http://{there}:81", "http://victim.test:81"),
        ("https://www.victim.test", "https://victim.test"),
        ("http://{here}.evil.test", None),
        ("http://evil.victim.test", None),
        ("http://a-subdomain-with-quite-a-long-name.victim.test", None),
        ("null", None),
    ],
)
def test_origin_and_referer_lose_our_tokens_and_nothing_else(mbox, origin, sent, expected):
    sent = sent.format(here=mbox.host(), there=mbox.host(AWAY))
    mbox.ask(f"{mbox.host()}:81", fields=[f"Origin: {sent}", f"Referer: {sent}/a?b"])
    (seen,), expected = origin.seen, expected or sent
    assert (seen["Host"], seen["Origin"]) == (f"{SITE}:81", expected)
    assert seen["Referer"] == f"{expected}/a?b"


def test_an_allowed_origin_is_mapped_back_to_the_page_that_asked(mbox, origin):
    page = f"http://{mbox.host(AWAY)}"
    origin.answer = response(fields=[f"Access-Control-Allow-Origin: http://{SITE}"])
    assert mbox.get(fields=[f"Origin: {page}"])["Access-Control-Allow-Origin"] == page


@pytest.mark.parametrize(
    ("page", "target", "seen"),
    [(None, "/form", f"http://{SITE}"), (None, "/other", "null"), ("evil.test", "/form", "null")],
)
def test_the_redirect_vouches_for_the_sites_own_form_alone(mbox, origin, page, target, seen):
    old, jar, post = mbox.host(AWAY), {}, {"method": "POST", "body": b"a=1"}
    fields = [f"Origin: http://{page or old}"]
    (moved,) = mbox.follow(old, "/form", [HOME], jar, fields, **post)
    mbox.follow(moved.location.netloc, target, [HOME], jar, ["Origin: null"], **post)
    assert (origin.seen[0]["Origin"], origin.seen[0]["Cookie"]) == (seen, None)


def test_cookies_outlive_the_token_where_a_browser_allows_it(mbox, origin):
    cookies = ["a=1; Path=/", "b=2; domain=.victim.test", "__Host-c=3; Secure; Path=/"]
    origin.answer = response(fields=[f"Set-Cookie: {cookie}" for cookie in cookies])
    assert mbox.get().all("Set-Cookie") == [f"a=1; Path=/; Domain={SITE}", *cookies[1:]]
    mbox.get(source=AWAY)
    assert origin.seen[1]["Cookie"] is None


def test_each_site_has_its_own_tokens_and_origin(origin):
    with Origin() as other:
        sites = [{"host": SITE, "origin": origin.url}, {"host": "b.test", "origin": other.url}]
        with Mbox(origin, sites=sites) as mbox:
            assert mbox.ask(mbox.host().replace(SITE, "b.test")).status == 302
            mbox.follow("b.test", fields=[f"Origin: http://{mbox.host()}"])
        assert [(seen["Host"], seen["Origin"]) for seen in other.seen] == [
            ("b.test", f"http://{SITE}")
        ]
    assert not origin.seen


def test_secrets_rotate_with_an_overlap_and_are_shared_between_mboxes(origin, tmp_path):
    old, new = (str(tmp_path / name) for name in "12")
    for name in "12":
        (tmp_path / name).write_text(name * 64)
    with (
        Mbox(origin, secret_file=old) as before,
        Mbox(origin, secret_file=new, other_secret_files=old) as during,
        Mbox(origin, secret_file=new) as after,
    ):
        assert statuses([during.ask(before.host()), after.ask(during.host())]) == [200, 200]
        assert after.ask(before.host()).status == 302
