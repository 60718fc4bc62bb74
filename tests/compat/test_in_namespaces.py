"""Today's daemons start from a release's state, and have its routes and metrics."""

import base64
import importlib.util
import json
import shutil
import time
from contextlib import ExitStack, suppress

import pytest

from tests.compat import surface
from tests.compat.compare import assert_none, document_breaks, surface_breaks
from tests.compat.deployment import IN_THE_AS, Deployment
from tests.compat.internals import LabError, wait_until
from tests.support.skips import skip_unless_root

pytestmark = pytest.mark.network


@pytest.fixture(scope="module")
def deployment(release):
    if not importlib.util.find_spec("netfilterqueue"):
        skip_unless_root("NetfilterQueue is not installed")
    if not (shutil.which("redis-server") and shutil.which("curl")):
        skip_unless_root("redis-server or curl is not on PATH")
    with ExitStack() as stack:
        try:
            deployment = stack.enter_context(Deployment(release))
        except LabError as error:
            skip_unless_root(str(error))
        yield deployment.start_all()


def read_json(folder, name):
    return json.loads((folder / name).read_text())


def test_a_stored_registration_sends_its_senders_by_their_proxy(deployment):
    def next_step():
        return deployment.visit("/", source=IN_THE_AS).location

    wait_until(lambda: "proxy.test" in next_step(), "the proxy to be used")
    assert next_step().startswith("http://proxy.test:8090/.well-known/mpproxy/seal?")
    assert deployment.visit("/", "-L", "--cookie", "", source=IN_THE_AS).status == 200


def test_a_replaced_registration_stays_replaced(deployment):
    file, checklist = (
        base64.b64encode((deployment.folder / f"replaced.{end}").read_bytes()).decode()
        for end in ("json", "sig")
    )
    upload = json.dumps({"version": 1, "registration": file, "checklists": [checklist]})
    answer = deployment.visit("/.well-known/mpproxy/registration", "-d", upload)
    assert json.loads(answer.body)["check"] == "serial"


@pytest.mark.parametrize("version", ["IPv4", "IPv6"])
@pytest.mark.parametrize(("scheme", "cookie"), [("http", "mpproxy"), ("https", "__Host-mpproxy")])
def test_a_source_as_token_admits_its_sender(release, deployment, version, scheme, cookie):
    stored = release.load("tokens")[f"source-AS {version} {scheme}"]
    fields = (
        *("-H", f"X-Forwarded-For: {stored['address']}", "-H", f"X-Forwarded-Proto: {scheme}"),
        *("-H", f"Cookie: {cookie}={stored['token']}"),
    )
    deployment.mbox.wait_for("a registration is in force")
    wait_until(lambda: deployment.visit("/", *fields, source="127.0.0.1").status == 200, "a 200")


def test_the_gates_token_admits_its_sender(release, deployment):
    cookie = f"Cookie: mpproxy={release.load('tokens')['gate']['token']}"
    assert deployment.visit("/", "-H", cookie, role="chm").status == 200
    assert deployment.visit("/", role="chm").status == 302


def test_the_chm_carries_on_with_its_stored_ports(release, deployment):
    """It writes its state as it starts. With no filter to answer, it cannot have moved on."""
    released, today = (read_json(f, "chm-state.json") for f in (release.folder, deployment.folder))
    assert (today["used"], today["key_id"]) == (released["used"], released["key_id"])
    assert released.keys() <= today.keys()
    deployment.relay_a_request()


@pytest.mark.parametrize("collect", surface.LIVE, ids=lambda collect: collect.__name__)
def test_the_surface_has_only_grown(release, deployment, collect):
    released, breaks = release.load(f"surface/{collect.__name__}"), []

    def is_whole():
        deployment.relay_a_request()
        breaks[:] = surface_breaks(released, collect(deployment))
        return not breaks

    with suppress(LabError):  # The history and the lists of senders take a moment to fill.
        wait_until(is_whole, "the whole surface", 10)
    assert_none(breaks)


def test_a_new_mbox_learns_what_a_released_fleet_left_in_redis(release, deployment):
    redis = deployment.redis
    for key, stored in release.load("redis").items():
        key, ((kind, content),) = key.replace("{mpproxy}", "{released}"), stored.items()
        if kind == "hash":
            redis.hset(key, mapping=content)
        else:
            (redis.zadd if kind == "zset" else redis.set)(key, content)
    own = json.loads(redis.hget("{released}:members", "a"))
    beats = {"a": own, "b": json.loads(release.load("messages")["heartbeat"]["text"])}
    deployment.start_newcomer("released")

    def is_heard():
        for name, beat in beats.items():
            redis.hset("{released}:members", name, json.dumps(beat | {"at": time.time()}))
        return deployment.api("newcomer", "status")["fleet"]["others"] == ["a", "b"]

    wait_until(is_heard, "the released heartbeats to be heard")
    blocks = release.load("blocks")
    wait_until(lambda: deployment.api("newcomer", "status")["blocks"] == len(blocks), "the blocks")
    listed = {each["target"]: each for each in deployment.api("newcomer", "blocks")["blocks"]}
    assert_none(document_breaks(blocks, listed, "blocks"))
    wait_until((deployment.folder / "newcomer/AS64500.json").exists, "the registration")
    uploads = read_json(release.folder, "registrations/AS64500.json")["uploads"]
    assert read_json(deployment.folder, "newcomer/AS64500.json")["uploads"] == uploads
