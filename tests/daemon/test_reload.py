"""SIGHUP, and the dry run."""

import os

import pytest
from cryptography import x509

from mpproxy.lab.testbed.loopback import free_port
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.pki.dev_ca import write_certificate
from tests.support.admin import Administered
from tests.support.files import certificate_settings
from tests.support.load import Load
from tests.support.mbox import AWAY, HOME, SITE
from tests.support.wire import Origin, request


@pytest.fixture(scope="module")
def running(module_origin, tmp_path_factory):
    with Administered(
        module_origin, folder=tmp_path_factory.mktemp("admin"), https=True, workers=2
    ) as mbox:
        mbox.first = mbox.file.read_text()
        yield mbox


@pytest.fixture
def mbox(running, origin):
    yield running
    running.file.write_text(running.first)
    running.reload()


def top_sender(mbox):
    return mbox.api("status")["sites"][-1]["origin"]["top_senders"][0]


def test_no_request_is_lost_and_a_sender_keeps_its_history(mbox):
    workers, host = mbox.workers(), mbox.host()
    with Load() as load, mbox.connect() as upload, Origin() as other:
        upload.send(request(host, "/upload", "POST", body=bytes(200_000))[:-100_000])
        load.add(mbox, HOME, host, 4, 0.002)
        settings = mbox.settings()
        settings["sites"].insert(0, {"host": "new.test", "origin": other.url})
        (mbox.folder / "as.txt").write_text("127.0.0.0/8\t64500\n")
        settings["asn_file"] = "as.txt"
        settings["sites"][1] |= {
            "policy": "per_as",
            "premium": {"gold": {"weight": 2, "networks": HOME}},
        }
        wait_until(lambda: load.counts[HOME, 200] > 100, "some requests")
        for _ in range(3):
            assert "reloaded" in mbox.reload(settings)
        assert upload.send(bytes(100_000)).read().status == 200
        assert mbox.ask(mbox.host(name="new.test")).status == 200
        assert len(other.seen) == 1
    assert list(load.counts) == [(HOME, 200)]
    assert mbox.workers() == workers
    wait_until(lambda: top_sender(mbox)["tier"] == "gold", "a fresh status")
    assert (top_sender(mbox)["asn"], mbox.metric("senders")) == (64500, 2)  # One at each site.
    assert mbox.metric("requests_total", site=SITE, outcome="relayed") > load.counts.total()


def test_keys_certificates_and_blocks_change(mbox):
    host, settings = mbox.host(), mbox.settings()
    (mbox.folder / "next.key").write_text("ab" * 32)
    _, cert_file, key_file = write_certificate(mbox.folder, ["second.test", SITE])
    settings["tls"]["certificates"] = [certificate_settings(cert_file, key_file)]
    mbox.reload(
        settings | {"secret_file": "next.key", "other_secret_files": "mbox.key", "block": AWAY}
    )
    assert (mbox.ask(host).status, mbox.ask(SITE, source=AWAY).status) == (200, 403)
    assert mbox.certificate(SITE) == x509.load_pem_x509_certificate(cert_file.read_bytes())
    mbox.reload(settings | {"secret_file": "next.key"})
    assert (mbox.ask(host).status, mbox.get().status) == (302, 200)
    for pid in mbox.workers():  # Their successors have the new settings too.
        os.kill(pid, 9)
    assert (mbox.ask(host).status, mbox.get(source=AWAY).status) == (302, 200)


def test_a_broken_file_leaves_the_old_settings_and_says_why(mbox):
    settings = mbox.settings()
    settings["sites"][0]["polcy"] = "natural"
    assert "did you mean" in mbox.reload(settings | {"block": HOME})
    assert (mbox.get().status, mbox.metric("reload_failed")) == (200, 1)
    (mbox.folder / "fatal.py").write_text("import os; os._exit(1)")
    settings["sites"][0] = {"host": SITE, "origin": "http://127.0.0.1:1", "policy": "fatal.py:Own"}
    assert "crashed or hung" in mbox.reload(settings)
    assert mbox.get().status == 200


def test_what_needs_a_restart_is_named_and_the_rest_is_taken_up(mbox):
    said = mbox.reload(
        mbox.settings() | {"workers": 3, "listen": f"127.0.0.1:{free_port()}", "block": AWAY}
    )
    assert '"settings": ["listen", "workers"]' in said
    assert (mbox.ask(SITE, source=AWAY).status, mbox.metric("reload_failed")) == (403, 0)
    many = [{"host": f"{number}.test", "origin": "http://127.0.0.1:1"} for number in range(40)]
    assert "restart for more" in mbox.reload(mbox.settings() | {"sites": many})


def test_a_dry_run_refuses_nothing_and_says_what_it_would(mbox):
    limits = {"connections_per_sender": 1}
    mbox.reload(mbox.settings() | {"dry_run": True, "block": AWAY, "limits": limits})
    with mbox.connect("127.0.0.9") as first:
        # An unfinished upload keeps the connection from being idle.
        upload = request(SITE, "/", "POST", ["Expect: 100-continue"], b"ab")
        assert first.send(upload[:-2]).head().status == 100
        assert [mbox.ask(SITE, source=source).status for source in (AWAY, "127.0.0.9")] == [
            200,
            200,
        ]
    said = {(line["client"], line["outcome"]) for line in mbox.events("would refuse")}
    assert said == {
        (AWAY, "blocked"),
        ("127.0.0.9", "redirect"),
        ("127.0.0.9", "sender_connections"),
    }
    assert mbox.metric("would_refuse_total", outcome="blocked") == 1
