import json
import os
import signal
from dataclasses import replace

import pytest

from mpproxy.auth.rpki.checklists import peek
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.peers.registration_upload import RegistrationUpload
from mpproxy.peers.store import Record, RegistrationStore
from mpproxy.pki import rpki_authority
from tests.support.deployments import REGISTER, SourceAs
from tests.support.files import mpproxy
from tests.support.mbox import HOME
from tests.support.rpki import Hierarchy, days

DOWN = "as_proxy_down"  # What a covered address gets here, since no proxy runs.


@pytest.fixture(scope="module")
def empty(module_origin):
    with SourceAs(module_origin) as world:
        world.start_mbox()
        yield world
        assert world.fate() == "plain"
        assert not list((world.folder / "kept").iterdir())


@pytest.mark.parametrize(
    ("changes", "check"),
    [
        ({"asn": 64999}, "resources"),
        ({"prefixes": ["127.0.0.0/8"]}, "resources"),
        ({"deployment": "ab" * 32}, "deployment"),
        ({"not_after": days(-2, -1)[1]}, "dates"),
        ({"not_before": days(1, 2)[0]}, "dates"),
        ({"control": "127.0.1.1:7901"}, "control_address"),
    ],
)
def test_a_refusal_names_its_check(empty, changes, check):
    assert empty.submit(empty.upload(**changes)) == check


@pytest.mark.parametrize(
    ("signed", "check"),
    [("64501 127.0.0.0/24", "asn"), ("127.0.0.0/24", "asn"), ("64500 127.0.0.0/25", "prefix")],
)
def test_the_checklist_must_have_the_as_and_every_prefix(empty, signed, check):
    upload = empty.upload()
    assert empty.submit(upload, checklists=[empty.sign(upload.file, signed)]) == check


def test_a_changed_file_or_another_anchor_is_refused(empty, tmp_path):
    upload = empty.upload()
    assert empty.submit(upload, file=empty.registration(serial=2)) == "file_hash"
    foreign = Hierarchy(tmp_path).publish().path.read_bytes()
    assert empty.submit(upload, checklists=[foreign]) == "chain"
    assert empty.submit(upload, checklists=upload.checklists * 9) == "size"


@pytest.mark.parametrize(
    "changes",
    [
        {"control": "proxy.test:7901"},
        {"url": "javascript://x"},
        {"url": "https://a.test/\r\nSet-Cookie: a=b"},
        {"version": 2},
        {"prefixes": []},
        {"serial": "1"},
    ],
    ids=str,
)
def test_a_file_that_is_not_a_registration_is_refused(empty, changes):
    assert empty.submit(empty.upload(), file=empty.registration(**changes)) == "format"


def test_uploads_are_limited_in_size_nesting_and_rate(empty):
    assert empty.submit(b" " * 140_000, "127.9.0.2") == "size"
    assert empty.submit(b"[" * 50_000, "127.9.0.2") == "nesting"
    outcomes = [empty.submit(b"\xff", "127.9.0.2") for _ in range(45)]
    assert (outcomes[0], outcomes[-1]) == ("format", "rate")
    assert empty.submit(b"{}", "127.9.0.3") == "format"
    assert empty.mbox.ask("anything", REGISTER).status == 422


def test_blocked_addresses_use_up_no_uploads(world):
    world.start_mbox({"block": "127.8.0.0/16"})
    sources = (f"127.8.0.{number % 10 + 1}" for number in range(130))
    assert {world.mbox.ask("a", REGISTER, "POST", source=s).status for s in sources} == {403}
    assert world.submit(world.upload()) == "accepted"


@pytest.mark.long
def test_the_commands_register_a_proxy_with_two_checklists(world):
    def run(*arguments):
        return mpproxy(*arguments, cwd=world.folder)

    world.start_mbox(), world.start_proxy()
    run("as-proxy", "register", "-c", "p.yaml")
    ca = "--cert", "rpki/ca.cer", "--key", "rpki/ca.key"
    run("rpki", "sign", "registration.json", *ca, "-r", "AS64500")
    run("rpki", "sign", "registration.json", *ca, "-r", "127.0.0.0/24", "-o", "prefixes.sig")
    submit = "as-proxy", "submit", "--to", f"http://a.localhost:{world.mbox.port}"
    refused = run(*submit, "registration.json")
    assert (refused.returncode, "refused: prefix: " in refused.stdout) == (1, True)
    assert run(*submit, "registration.json", "registration.sig", "prefixes.sig").returncode == 0
    world.wait_for("by p")


def test_an_older_serial_never_replaces_a_newer_even_after_a_crash(world):
    world.start_mbox()
    old, new = world.upload(serial=5), world.upload(serial=6, prefixes=["127.0.0.0/31"])
    assert (world.submit(old), world.fate()) == ("accepted", DOWN)
    assert [world.submit(upload) for upload in (new, new, old)] == ["accepted"] * 2 + ["serial"]
    assert world.submit(world.upload(serial=6)) == "serial"

    world.mbox.server.stop(signal.SIGKILL)
    (world.folder / "kept/.AS64500.json.new").write_text('{"version": 1, "upl')
    world.start_mbox()
    assert (world.fate("127.0.0.1"), world.fate(HOME)) == (DOWN, "plain")
    assert world.submit(old) == "serial"
    assert world.submit(world.upload(serial=7)) == "accepted"


def test_a_registrar_that_dies_is_replaced_with_all_that_it_had(world):
    world.start_mbox(), world.start_proxy()
    world.submit(world.upload())
    world.wait_for("by p")
    os.kill(*world.mbox.workers("registrar"), signal.SIGKILL)
    assert world.fate() == "by p"
    assert world.submit(world.upload(serial=0)) == "serial"


def test_a_stored_checklist_in_ber_stays_valid_though_a_new_one_is_refused(world):
    upload = world.upload()
    ber = b"\x30\x83\x00" + upload.checklists[0][2:]
    (folder := world.folder / "kept").mkdir()
    RegistrationStore(folder).write(64500, Record((replace(upload, checklists=[ber]),)))
    world.start_mbox()
    assert (world.fate(), world.submit(upload, checklists=[ber])) == (DOWN, "format")
    assert world.submit(upload, checklists=[world.sign(upload.file)]) == "accepted"
    assert ber in RegistrationStore(folder).read(64500).uploads[0].checklists


def test_a_damaged_file_is_reported_and_left_alone(world):
    (world.folder / "kept").mkdir()
    (path := world.folder / "kept/AS64500.json").write_text(text := json.dumps({"version": 2}))
    world.start_mbox()
    assert world.mbox.events("a file of registrations cannot be read")
    assert (world.submit(world.upload()), path.read_text()) == ("storage", text)


def test_revocation_takes_effect_on_the_timer(world):
    world.start_mbox(revalidate="1s"), world.start_proxy()
    world.submit(upload := world.upload())
    world.wait_for("by p")
    rpki_authority.revoke(world.rpki, peek(upload.checklists[0]).signer)
    world.wait_for("plain")
    wait_until(lambda: world.mbox.events("a registration is suspended"), "the log")
    assert world.submit(upload) == "revoked"
    assert world.submit(RegistrationUpload.of(upload.file, [world.sign(upload.file)])) == "accepted"
    world.wait_for("by p")


def test_the_longest_prefix_wins(world):
    world.start_mbox(allow_control="127.0.0.1")
    world.start_proxy("p", prefixes="127.0.0.0/16"), world.start_proxy("q", prefixes="127.0.7.0/24")
    assert world.submit(world.upload("q", asn=64501, prefixes=["127.0.7.0/24"])) == "accepted"
    assert world.submit(world.upload("p", prefixes=["127.0.0.0/16"])) == "accepted"
    world.wait_for("by p", "127.0.6.1")
    world.wait_for("by q", "127.0.7.1")
    assert world.fate("127.1.0.1") == "plain"


def test_an_operator_may_pin_a_registration(world):
    (path := world.folder / "pinned.json").write_bytes(world.registration(asn=7))
    world.start_proxy(), world.start_mbox(pinned=str(path), tals=[])
    world.wait_for("by p")
    assert world.submit(world.upload()) == "anchor"


@pytest.mark.long
def test_one_as_cannot_fill_the_registry(world):
    world.start_mbox(allow_control="127.0.0.1")
    outcomes = [
        world.submit(world.upload(f"p{n}", prefixes=[f"127.0.{n}.0/24"]), f"127.9.1.{n}")
        for n in range(1, 34)
    ]
    assert outcomes == ["accepted"] * 32 + ["capacity"]


def test_a_file_that_is_sent_again_loses_no_good_checklist(world):
    world.start_mbox(revalidate="1s")
    upload = world.upload()
    assert world.submit(upload) == "accepted"
    others = [world.sign(upload.file), *(world.sign(upload.file, "64501") for _ in range(7))]
    assert world.submit(upload, checklists=others) == "accepted"
    attester = world.upload("q", asn=64501, prefixes=["127.0.7.0/24"], control="127.0.7.1:1")
    assert world.submit(attester) == "accepted"
    for der in (*others, *attester.checklists):
        rpki_authority.revoke(world.rpki, peek(der).signer)
    world.wait_for("plain", "127.0.7.1")  # So they have all been validated again.
    assert world.fate() == DOWN


def test_an_older_serial_cannot_win_by_a_longer_prefix(world):
    def submit(name, serial, prefix):
        return world.submit(world.upload(name, serial=serial, prefixes=[prefix]))

    world.start_mbox()
    assert submit("p", 9, "127.0.0.0/16") == "accepted"
    assert [submit("q", serial, "127.0.0.0/24") for serial in (1, 10)] == ["serial", "accepted"]


def test_no_serial_is_so_high_that_none_can_follow(empty):
    assert empty.submit(empty.upload(serial=2**63 - 1)) == "serial"


def test_an_upload_may_add_prefixes_to_a_pinned_proxy(world):
    (path := world.folder / "pinned.json").write_bytes(world.registration())
    world.start_mbox(pinned=str(path), allow_control="127.0.0.1")
    assert world.submit(world.upload(serial=2, prefixes=["127.0.1.0/24"])) == "accepted"
    assert (world.fate(), world.fate("127.0.1.5")) == (DOWN, DOWN)
