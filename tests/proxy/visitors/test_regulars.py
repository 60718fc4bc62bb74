"""Whoever a real mbox serves while the site is calm becomes a regular."""

import secrets
import subprocess

from mpproxy.lab.testbed.namespaces import MODULE
from mpproxy.system.atomic_write import create
from tests.support.admin import Administered
from tests.support.mbox import AWAY, HOME, SITE
from tests.support.ranks import NAVIGATION, our_cookies, rank_of
from tests.support.wire import OK, response

COOKIE_CARRIER = {"redirect": {"carrier": "cookie"}}


def key_file(path):
    create(path, secrets.token_hex(32), 0o600)
    return str(path)


def test_a_served_address_is_a_regular_and_the_host_carrier_adds_no_cookie(origin, tmp_path):
    with Administered(origin, folder=tmp_path) as mbox:
        origin.answer = response(404)
        assert [rank_of(mbox, AWAY) == "regular" for _ in range(2)] == [False, False]
        origin.answer = OK
        assert [rank_of(mbox), rank_of(mbox)] == ["newcomer", "regular"]
        assert not mbox.get(fields=[NAVIGATION]).all("Set-Cookie")
        assert mbox.metric("visitors_known", table="regulars") == 1
        command = *MODULE, "mpproxy", "status", HOME, "-c", str(mbox.file)
        assert "rank: regular, known since 20" in subprocess.check_output(command, text=True)


def test_regulars_outlast_a_restart_with_a_new_secret(origin, tmp_path):
    old, new = key_file(tmp_path / "old.key"), key_file(tmp_path / "new.key")
    file = {"visitors_file": str(tmp_path / "visitors.bin")}
    with Administered(origin, folder=tmp_path, secret_file=old, **file) as mbox:
        assert rank_of(mbox) == "newcomer"
        assert mbox.server.stop() == 0
    assert bytes((127, 0, 0, 2)) not in (tmp_path / "visitors.bin").read_bytes()
    with Administered(
        origin, None, tmp_path, secret_file=new, other_secret_files=old, **file
    ) as mbox:
        assert [rank_of(mbox), rank_of(mbox, AWAY)] == ["regular", "newcomer"]


def test_the_cookie_works_from_another_address_at_another_mbox(origin, tmp_path):
    secret = key_file(tmp_path / "shared.key")
    with Administered(origin, COOKIE_CARRIER, tmp_path, secret_file=secret) as mbox:
        answer = mbox.follow(SITE, jar=(jar := {}))[-1]
        assert (len(our_cookies(answer)), answer["Cache-Control"]) == (1, "private")
        assert not our_cookies(mbox.follow(SITE, jar=jar)[-1])
    with Administered(origin, COOKIE_CARRIER, tmp_path, secret_file=secret) as other:
        assert rank_of(other, AWAY, dict(jar)) == "regular"
        assert origin.seen[-1]["Cookie"] is None
        value = jar["mpproxy-regular"]
        altered = value[:12] + ("A" if value[12] != "A" else "B") + value[13:]
        assert rank_of(other, "127.0.0.4", {"mpproxy-regular": altered}) == "newcomer"


def test_a_site_can_keep_no_regulars(origin, tmp_path):
    with Administered(origin, COOKIE_CARRIER | {"regulars": False}, tmp_path) as mbox:
        jar = {}
        assert "regular" not in [rank_of(mbox, jar=jar) for _ in range(2)]
        assert (list(jar), mbox.metric("visitors_known", table="regulars")) == (["mpproxy"], 0)
