"""Mboxes on one real Redis."""

import asyncio
import signal
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

from mpproxy.auth import pseudonyms
from mpproxy.config.schema.admin import FleetSettings
from mpproxy.fleet.connection import connect
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.deployments import SourceAs
from tests.support.files import mpproxy
from tests.support.load import Load
from tests.support.mbox import HOME, SITE
from tests.support.redis import PASSWORD, Redis


@pytest.fixture(scope="module")
def fleet(module_origin, tmp_path_factory):
    with ExitStack() as stack:
        redis = stack.enter_context(Redis(folder := tmp_path_factory.mktemp("redis"), tls=True))

        def start(name):
            (own := tmp_path_factory.mktemp(name)).joinpath("revoked").touch()
            site = {"pseudonyms": {"revoked_file": str(own / "revoked")}}
            settings = {
                "fleet": redis.settings | {"name": name},
                "secret_file": str(folder / "fleet.key"),
            }
            mbox = stack.enter_context(Administered(module_origin, site, own, **settings))
            mbox.revoked_file = own / "revoked"
            return mbox

        fleet = SimpleNamespace(redis=redis, a=start("a"), b=start("b"), start=start)
        wait_for_others(fleet.a, "b")
        yield fleet


def wait_for_others(mbox, *names):
    wait_until(lambda: mbox.metric("fleet_others") == len(names), f"the fleet to be {names}")


def wait_for_status(mbox, source, status, **options):
    wait_until(lambda: mbox.ask(SITE, source=source, **options).status == status, f"{status}")


def test_blocks_reach_every_mbox_and_any_can_lift_them(fleet):
    fleet.a.block(*(f"127.1.{number // 250}.{number % 250 + 1}" for number in range(1500)))
    wait_until(lambda: fleet.b.metric("blocks") == 1500, "them all")
    wait_for_status(fleet.b, "127.1.5.250", 403)
    fleet.b.api("blocks", "DELETE", targets="127.1.5.250")
    wait_for_status(fleet.a, "127.1.5.250", 302)
    late = fleet.start("c")
    wait_for_status(late, "127.1.0.1", 403)
    wait_for_others(fleet.a, "b", "c")
    late.process.kill()
    wait_for_others(fleet.a, "b")


def test_a_revocation_at_one_holds_at_all_until_it_is_withdrawn(fleet):
    pseudonym = pseudonyms.Pseudonym(bytes(16), 1 << 32, "")
    value = pseudonyms.issue(pseudonyms.signing_key(b"\xcd" * 32), SITE, pseudonym)
    for content, status in (("", 200), (value, 302), ("", 200)):
        fleet.a.revoked_file.write_text(content)
        wait_for_status(fleet.b, HOME, status, fields=[f"X-Pseudonym: {value}"])


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["dies", "hangs"])
def test_without_redis_each_carries_on_and_they_agree_again(fleet, origin, how):
    kept, lifted = f"127.2.{how}.1", f"127.2.{how}.2"
    fleet.a.block(lifted)
    wait_for_status(fleet.b, lifted, 403)
    with Load() as load:
        load.add(fleet.a, HOME, fleet.a.host(), gap_s=0.01)
        fleet.redis.process.send_signal(how)
        wait_until(lambda: not fleet.a.metric("fleet_connected"), "the loss to be seen")
        served = load.counts[HOME, 200]
        fleet.a.block(kept)
        fleet.b.api("blocks", "DELETE", targets=lifted)
        assert (fleet.a.ask(SITE, source=kept).status, fleet.a.admin("/healthz").status) == (
            403,
            200,
        )
        wait_until(lambda: load.counts[HOME, 200] >= served + 10, "requests during the outage")
        if how == signal.SIGKILL:
            fleet.redis.start()
        fleet.redis.process.send_signal(signal.SIGCONT)
        wait_for_status(fleet.b, kept, 403)
        wait_for_status(fleet.a, lifted, 302)
    assert list(load.counts) == [(HOME, 200)]
    assert "carries on alone" in fleet.a.server.log


def test_the_password_is_never_shown(fleet):
    fleet.a.file.write_text(fleet.a.file.read_text().replace(SITE, "victim.localhost"))
    checked, examined = (
        mpproxy(name, fleet.a.file, "--json").stdout for name in ("check", "doctor")
    )
    assert "rediss://***@127.0.0.1" in checked and '"check": "fleet", "result": "ok"' in examined
    for text in (checked, examined, fleet.a.server.log):
        assert PASSWORD not in text and "p%40ss" not in text


def test_a_registration_at_one_mbox_comes_into_force_at_another(origin, tmp_path):
    with Redis(tmp_path) as redis, SourceAs(origin) as world:
        settings = world.start_mbox(others={"fleet": redis.settings}).settings()
        settings["source_as"]["folder"] = str(tmp_path / "second")
        own = {name: settings[name] for name in ("source_as", "fleet", "secret_file")}
        with Administered(origin, folder=tmp_path, **own) as second:
            world.submit(world.upload())
            second.server.wait_for("a registration is in force")
            assert [path.name for path in (tmp_path / "second").iterdir()] == ["AS64500.json"]


def test_blocks_still_spread_after_redis_has_lost_a_key_or_gained_nonsense(fleet):
    settings = FleetSettings.model_validate(fleet.redis.settings, context={"folder": Path()})

    async def spoil():
        async with connect(settings) as redis:
            await redis.zadd("{mpproxy}:editions", {"nonsense": "inf"})
            await redis.delete("{mpproxy}:edition")

    fleet.a.block("127.3.0.1")
    wait_for_status(fleet.b, "127.3.0.1", 403)
    asyncio.run(spoil())
    fleet.a.block("127.3.0.2")
    wait_for_status(fleet.b, "127.3.0.2", 403)
    assert "Traceback" not in fleet.b.server.log
