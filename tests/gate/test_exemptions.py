import posixpath
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpproxy.gate.matching.paths import stays_in_place
from tests.support.mbox import SITE, Mbox, statuses
from tests.support.wire import response

EXEMPT = [
    {"path": ["/api/", "/feed.xml", "/café/"]},
    {"path": "/hook", "method": "post"},
    {"method": "PROPFIND"},
    {"network": "127.9.0.0/16"},
]
SITE_SETTINGS = {"redirect": {"exempt": EXEMPT}}
PREFLIGHT = ["Origin: http://a.test", "Access-Control-Request-Method: PUT"]


@pytest.mark.parametrize(
    ("options", "exempt"),
    [
        ({"target": "/api/v1/a%2Fb..c?x=../../y"}, True),
        ({"target": "/caf%C3%A9/100%25"}, True),
        ({"target": "/feed.xml?page=2"}, True),
        ({"target": "/robots.txt"}, True),
        ({"target": "/.well-known/acme-challenge/x"}, True),
        ({"target": "/hook", "method": "POST"}, True),
        ({"target": "/hook"}, False),
        ({"method": "PROPFIND"}, True),
        ({"source": "127.9.1.1"}, True),
        ({"source": "127.8.1.1"}, False),
        ({"method": "OPTIONS", "fields": PREFLIGHT}, True),
        ({"method": "OPTIONS"}, False),
        ({"fields": PREFLIGHT}, False),
        ({"target": "/robots.txt", "fields": ["X-Original-URL: /admin"]}, False),
        ({"target": "/robots.txt", "fields": ["x_rewrite_url: /admin"]}, False),
        ({"method": "PROPFIND", "fields": ["X-HTTP-Method-Override: GET"]}, False),
        pytest.param(
            {"fields": ["Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c"]},
            False,
            marks=pytest.mark.once,
        ),
        pytest.param({"fields": ["Upgrade: websocket"]}, False, marks=pytest.mark.once),
    ],
)
def test_what_is_exempt_needs_no_token(mbox, origin, options, exempt):
    assert (mbox.ask(SITE, **options).status == 200) == exempt == bool(origin.seen)


@pytest.mark.parametrize(
    "target",
    [
        r"/api/../admin",
        r"/api/%2e%2E/admin",
        r"/api/..%2Fadmin",
        r"/api/%252e%252e/admin",
        r"/api/..;/admin",
        r"/api/x\..\..\admin",
        r"/api/%c0%ae%c0%ae/admin",
        r"/api/%ef%bc%8e%ef%bc%8e/admin",
        r"/api/%u002e%u002e/a",
        r"/api/.%09./admin",
        r"/api/%2525252e%2525252e/a",
        r"/api/..",
        r"/api/%00",
        r"/apiary",
        r"/api",
        r"/admin?/api/",
        r"/admin/api/",
        r"//api/",
        r"/feed.xml/../admin",
        r"/feed.xml.php",
        r"/robots.txt/x",
        r"/admin#/api/",
        pytest.param(r"http://victim.test/api/../a", marks=pytest.mark.once),
    ],
)
def test_a_crafted_path_cannot_borrow_an_exemption(mbox, origin, target):
    assert mbox.ask(SITE, target).status in (302, 400)
    assert not origin.seen


@settings(max_examples=500)
@given(
    st.lists(st.sampled_from(["/", ".", "..", "%2e", "%2f", "%25", "2e", "\\", "a"]), max_size=9)
)
def test_a_path_that_stays_in_place_does_so_however_often_it_is_decoded(parts):
    path = "/api/" + "".join(parts)
    stays = stays_in_place(path.encode())
    if "%25" not in parts and ".." not in unquote(path):  # No decoding of it can climb.
        assert stays
    for _ in range(4):
        resolved = posixpath.normpath(path.replace("\\", "/"))
        assert not stays or f"{resolved}/".startswith("/api/")
        path = unquote(path)


@pytest.mark.once
def test_asking_for_an_upgrade_does_not_get_a_page(mbox):
    answer = mbox.ask(SITE, fields=["Connection: Upgrade", "Upgrade: websocket"])
    assert (answer.status, answer.body) == (302, b"")


def test_the_usual_exemptions_can_be_switched_off(origin):
    with Mbox(origin, {"redirect": {"usual_exemptions": False}}) as mbox:
        answers = [
            mbox.ask(SITE, "/robots.txt"),
            mbox.ask(SITE, method="OPTIONS", fields=PREFLIGHT),
            mbox.ask(SITE, fields=["Connection: Upgrade", "Upgrade: websocket"]),
        ]
    assert statuses(answers) == [302, 307, 302]  # A 307 keeps the method.
    assert not origin.seen


def test_the_redirect_can_wait_for_pressure_and_then_holds_in_every_worker(origin):
    with Mbox(origin, {"redirect": {"when": "pressure"}}, workers=2) as mbox:
        assert {mbox.ask(SITE).status for _ in range(20)} == {200}
        origin.answer = response(503)
        assert mbox.ask(SITE).status == 503
        assert {mbox.ask(SITE).status for _ in range(20)} == {302}
