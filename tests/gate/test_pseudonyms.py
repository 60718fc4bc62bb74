import hashlib
import json

import pytest

from mpproxy.auth import pseudonyms
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.files import mpproxy
from tests.support.mbox import AWAY, HOME, SITE, Mbox
from tests.support.wire import EVENTS, request

CREDENTIAL, HASHED = "a-credential-of-some-length", "another-one-that-is-kept-hashed"
PATH = "/.well-known/mpproxy/pseudonym"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    digest = hashlib.sha256(HASHED.encode()).hexdigest()
    (folder / "gold").write_text(f"# Clients\n{CREDENTIAL}  # the first\nsha256:{digest}\n")
    (folder / "revoked").touch()
    return folder


@pytest.fixture(scope="module")
def module_mbox(module_origin, files):
    site = {
        "premium": {"gold": {"reserve": "50%", "credentials_file": str(files / "gold")}},
        "pseudonyms": {"revoked_file": str(files / "revoked")},
        "block": "127.0.9.0/24",
    }
    with Mbox(module_origin, site, limits={"streams_per_sender": 1}) as mbox:
        yield mbox


def issue(mbox, *options, site=SITE):
    return mpproxy(
        "pseudonym", "issue", "-c", mbox.file, "--site", site, "--tier", "gold", *options
    )


def show(mbox, value, source=HOME):
    return mbox.ask(SITE, fields=[f"X-Pseudonym: {value.strip()}"], source=source).status


def trade(mbox, credential):
    return mbox.ask(SITE, PATH, "POST", [f"Authorization: Bearer {credential}"])


def test_a_pseudonym_needs_no_redirect_from_any_address_that_is_not_blocked(mbox, origin):
    value = issue(mbox).stdout
    assert [show(mbox, value, source) for source in (HOME, AWAY, "127.0.9.1")] == [200, 200, 403]
    assert [seen["X-Pseudonym"] for seen in origin.seen] == [None, None]
    assert show(mbox, value[:30] + value[30:].swapcase()) == 302


@pytest.mark.once
def test_a_pseudonym_that_was_accepted_still_expires(mbox):
    value = issue(mbox, "--lifetime", "3s").stdout
    assert show(mbox, value) == 200
    wait_until(lambda: show(mbox, value) == 302, "it to expire")


@pytest.mark.once
def test_one_credential_is_one_sender_however_it_is_spread(mbox, origin):
    first, other = (json.loads(trade(mbox, c).body)["pseudonym"] for c in (CREDENTIAL, HASHED))
    again = issue(mbox, "--client", CREDENTIAL, "--lifetime", "2d").stdout.strip()
    assert first != again
    origin.answer = lambda wire, _: wire.send(EVENTS).is_closed()
    with mbox.connect(HOME) as one, mbox.connect(AWAY) as two, mbox.connect(HOME) as three:
        statuses = [
            wire.send(request(SITE, fields=[f"X-Pseudonym: {value}"])).head().status
            for wire, value in ((one, first), (two, again), (three, other))
        ]
    assert statuses == [200, 429, 200]


def test_an_unknown_credential_buys_nothing(mbox, origin):
    digest = hashlib.sha256(HASHED.encode()).hexdigest()
    assert {trade(mbox, c).status for c in ("", CREDENTIAL[:-1], f"sha256:{digest}")} == {403}
    assert not origin.seen


@pytest.mark.once
def test_credentials_and_revocations_take_effect_while_running(mbox, files):
    with (files / "gold").open("a") as file:
        file.write("a-credential-that-came-later\n")
    wait_until(lambda: trade(mbox, "a-credential-that-came-later").status == 200, "the credential")
    value = json.loads(trade(mbox, "a-credential-that-came-later").body)["pseudonym"]
    assert show(mbox, value) == 200
    (files / "revoked").write_text(pseudonyms.read(value).id.hex())
    wait_until(lambda: show(mbox, value) == 302, "the revocation")
    assert trade(mbox, "a-credential-that-came-later").status == 403


def test_the_victim_may_keep_the_signing_key(origin, tmp_path):
    key = tmp_path / "own.key"
    assert mpproxy("pseudonym", "keygen", key).returncode == 0
    site = {"premium": {"gold": {"weight": 2}}, "pseudonyms": {"public_key_files": f"{key}.pub"}}
    with Mbox(origin, site) as mbox:
        own = ["pseudonym", "issue", "--key", key, "--tier", "gold", "--site"]
        assert [show(mbox, mpproxy(*own, name).stdout) for name in (SITE, "b.test")] == [200, 302]
        assert "would not accept it" in issue(mbox).stderr
        derived = pseudonyms.signing_key(bytes.fromhex((mbox.folder / "mbox.key").read_text()))
        forged = pseudonyms.issue(derived, SITE, pseudonyms.Pseudonym(bytes(16), 1 << 40, "gold"))
        assert show(mbox, forged) == 302
