"""The origin says who is a member, by a header or by setting its login cookie."""

import itertools

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.mbox import SITE
from tests.support.ranks import our_cookies, rank_of
from tests.support.wire import OK, response

ADDRESSES = (f"127.0.20.{n}" for n in itertools.count(1))
NAME = "wordpress_logged_in_1f"


@pytest.fixture(scope="module")
def module_mbox(module_origin, tmp_path_factory):
    site = {"members": {"cookie": "wordpress_logged_in_*"}, "regulars": False}
    with Administered(module_origin, site, tmp_path_factory.mktemp("mbox"), workers=2) as mbox:
        yield mbox


def exchange(mbox, origin, answer_fields, jar, status=200, **options):
    origin.answer = response(status, answer_fields)
    answer = mbox.follow(SITE, sources=(next(ADDRESSES),) * 3, jar=jar, **options)[-1]
    origin.answer = OK
    return answer


def is_member(mbox, jar, **options):
    return rank_of(mbox, next(ADDRESSES), dict(jar), **options) == "member"


def test_only_a_login_cookie_that_the_origin_set_counts(mbox, origin):
    answer = exchange(mbox, origin, [f"Set-Cookie: {NAME}=ann|1; Path=/"], jar := {})
    assert not our_cookies(answer)
    assert is_member(mbox, jar)
    assert origin.seen[-1]["Cookie"] == f"{NAME}=ann|1"
    assert not is_member(mbox, {NAME: "ann|2"})
    exchange(mbox, origin, ["Set-Cookie: theme=dark"], other := {})
    assert not is_member(mbox, other)


@pytest.mark.parametrize("value", ["mine", '"mine"', "%6dine"])
@pytest.mark.parametrize("decoys", [0, 4])
def test_a_made_up_cookie_does_not_count_because_the_origin_sends_it_back(
    mbox, origin, value, decoys
):
    jar = {f"{NAME}{number}": "x" for number in range(decoys)} | {NAME: value}
    exchange(mbox, origin, [f"Set-Cookie: {NAME}=mine"], jar)
    assert not is_member(mbox, {NAME: "mine"})


@pytest.mark.parametrize(
    "deletion",
    [
        "=%20; expires=Thu, 01-Jan-1970 00:00:01 GMT",
        "=deleted; Max-Age=0",
        '=""; Path=/',
        "=x; Expires=Thu, 01 Jan 2099 00:00:00 GMT; max-age=-1",
    ],
)
def test_logging_out_ends_it_for_every_copy(mbox, origin, deletion):
    exchange(mbox, origin, [f"Set-Cookie: {NAME}=bob{len(deletion)}"], jar := {})
    assert is_member(mbox, jar)
    exchange(mbox, origin, [f"Set-Cookie: {NAME}{deletion}"], dict(jar))
    assert not is_member(mbox, jar)


def test_the_header_gives_a_cookie_that_the_origin_never_sees(mbox, origin):
    answer = exchange(mbox, origin, ["X-Mpproxy-Member: carol"], jar := {})
    assert (answer["X-Mpproxy-Member"], answer["Cache-Control"]) == (None, "private")
    assert "carol" not in our_cookies(answer)[0]
    assert is_member(mbox, jar, fields=["X-Mpproxy-Member: someone"])
    assert (origin.seen[-1]["Cookie"], origin.seen[-1]["X-Mpproxy-Member"]) == (None, None)
    assert not our_cookies(exchange(mbox, origin, ["X-Mpproxy-Member: carol"], jar))

    ended = exchange(mbox, origin, ["X-Mpproxy-Member: "], dict(jar))
    assert "Max-Age=0" in our_cookies(ended)[0]
    assert not is_member(mbox, jar)
    exchange(mbox, origin, ["X-Mpproxy-Member: carol"], again := {})
    assert (is_member(mbox, again), is_member(mbox, jar)) == (True, False)


def test_a_client_cannot_vouch_for_itself(mbox):
    assert not is_member(mbox, {"mpproxy-member": "A" * 23}, fields=["X-Mpproxy-Member: eve"])


def test_a_client_with_no_cookies_is_known_by_its_authorization(mbox, origin):
    exchange(mbox, origin, ["X-Mpproxy-Member: app"], None, fields=["Authorization: Bearer 1"])
    assert is_member(mbox, {}, fields=["Authorization: Bearer 1"])
    assert not is_member(mbox, {}, fields=["Authorization: Bearer 2"])
    exchange(mbox, origin, [], None, 401, fields=["Authorization: Bearer 1"])
    assert not is_member(mbox, {}, fields=["Authorization: Bearer 1"])


def test_an_authorization_beside_a_session_cookie_is_not_remembered(mbox, origin):
    shared = ["Authorization: Basic ZXZlcnk6b25l"]
    exchange(mbox, origin, ["X-Mpproxy-Member: fay"], jar := {"session": "1"}, fields=shared)
    assert (is_member(mbox, jar), is_member(mbox, {}, fields=shared)) == (True, False)


def test_a_response_for_shared_caches_is_left_as_it_is(mbox, origin):
    fields = ["X-Mpproxy-Member: dave", "Cache-Control: public, max-age=60"]
    answer = exchange(mbox, origin, fields, {})
    assert (our_cookies(answer), answer["Cache-Control"]) == ([], "public, max-age=60")


def test_one_member_is_one_sender_in_its_tier_from_any_address(origin, tmp_path):
    site = {"members": {"cookie": "id", "tier": "gold"}, "premium": {"gold": {"weight": 3}}}
    with Administered(origin, site, tmp_path) as mbox:
        exchange(mbox, origin, ["Set-Cookie: id=1"], jar := {})
        exchange(mbox, origin, ["Set-Cookie: id=2"], jar)  # It is replaced in each response.
        assert {rank_of(mbox, next(ADDRESSES), dict(jar)) for _ in range(4)} == {"premium"}

        def senders():
            return mbox.api("status")["sites"][0]["origin"]["top_senders"]

        wait_until(lambda: any(each["tier"] for each in senders()), "the member's usage")
        (member,) = [each for each in senders() if each["sender"].startswith("member")]
        assert (len(senders()), member["tier"]) == (2, "gold")


def test_the_copies_of_a_login_gain_no_rank_in_a_lesser_tier(origin, tmp_path):
    cloud = {"weight": 0.5, "networks": ["127.0.22.0/24"]}
    site = {"members": {"cookie": "id"}, "premium": {"cloud": cloud}, "regulars": False}
    with Administered(origin, site, tmp_path) as mbox:
        exchange(mbox, origin, ["Set-Cookie: id=1"], jar := {})
        assert (is_member(mbox, jar), rank_of(mbox, "127.0.22.1", jar)) == (True, "newcomer")


def test_the_logins_from_one_address_are_only_a_few_members(origin, tmp_path):
    with Administered(origin, {"members": {"cookie": "id"}}, tmp_path) as mbox:
        for number in range(40):
            origin.answer = response(200, [f"Set-Cookie: id={number}"])
            mbox.get()
        origin.answer = OK
        for number in range(40):
            mbox.get(source=f"127.0.21.{number + 1}", fields=[f"Cookie: id={number}"])
        wait_until(lambda: mbox.metric("rank_senders", rank="member"), "the members' usage")
        assert mbox.metric("rank_requests_total", rank="member", result="admitted") == 40
        assert mbox.metric("rank_senders", rank="member") <= 8
