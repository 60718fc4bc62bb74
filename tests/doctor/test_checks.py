import json
from datetime import UTC, datetime

from mpproxy import compiled
from mpproxy.doctor import sites
from mpproxy.doctor.checks import run_checks
from mpproxy.http import codec, h2
from mpproxy.lab.testbed.loopback import free_port
from mpproxy.pki import dev_ca
from tests.support.files import certificate_settings, read_config
from tests.support.wire import response


def findings(folder, origin, names, host="victim.localhost"):
    _, cert_file, key_file = dev_ca.write_certificate(folder, names)
    files = certificate_settings(cert_file, key_file)
    tls = {"listen": f"127.0.0.1:{free_port()}", "certificates": files}
    settings = {"secret_file": "mbox.key", "tls": tls, "sites": {"host": host, "origin": origin}}
    found = list(run_checks(read_config(folder, json.dumps(settings))))
    assert all(bool(each.remedy) == (each.result != "ok") for each in found)
    return {(each.check, each.result): each.detail for each in found}


def test_a_sound_deployment_passes(origin, tmp_path):
    found = findings(tmp_path, origin.url, ["victim.localhost"])
    assert found.pop(("health", "warning")) == "not checked, since no daemon runs"
    assert found.pop(("http2", "ok" if h2.IS_AVAILABLE else "warning"))
    assert found.pop(("request path", "ok" if compiled.is_usable() else "warning"))
    assert list(found) == [("codec", "ok"), ("certificate", "ok"), ("dns", "ok"), ("origin", "ok")]
    assert origin.seen[0]["Host"] == "victim.localhost"


def test_each_fault_is_named(origin, tmp_path, monkeypatch):
    monkeypatch.setattr(dev_ca, "_SITE_DAYS", 3)
    monkeypatch.setattr(codec, "IS_COMPILED", False)
    monkeypatch.setattr(h2, "IS_AVAILABLE", False)
    monkeypatch.setattr(compiled, "is_usable", lambda: False)
    monkeypatch.setattr(
        sites, "_addresses", lambda name: {"192.0.2.1"} if name == "victim.test" else set()
    )
    found = findings(tmp_path, f"http://127.0.0.1:{free_port()}", ["other.test"], "victim.test")
    assert "plain Python" in found["codec", "warning"]
    assert "interpreted" in found["request path", "warning"]
    assert "clients use HTTP/1.1" in found["http2", "warning"]
    assert found["dns", "failed"] == "*.victim.test does not resolve"
    assert found["certificate", "failed"] == "none is for *.victim.test"
    assert "expires on" in found["certificate", "warning"]
    assert "refused" in found["origin", "failed"]
    monkeypatch.setattr(dev_ca, "_SITE_DAYS", 0)
    origin.answer = response(503)
    found = findings(tmp_path, origin.url, ["victim.localhost"])
    assert f"expired on {datetime.now(UTC):%Y}" in found["certificate", "failed"]
    assert "answers 503" in found["origin", "failed"]


def test_multipaths_other_mboxes_are_tried(origin, tmp_path):
    ports = {"a": free_port(), "b": origin.port, "c": free_port()}
    mboxes = {
        name: {"url": f"http://{name}.localhost", "health": f"127.0.0.1:{port}"}
        for name, port in ports.items()
    }
    settings = {
        "listen": f"127.0.0.1:{free_port()}",
        "secret_file": "mbox.key",
        "multipath": {"name": "a", "listen": mboxes["a"]["health"], "mboxes": mboxes},
        "sites": {"host": "victim.localhost", "origin": origin.url},
    }
    found = run_checks(read_config(tmp_path, json.dumps(settings)))
    results = {each.detail[0]: each.result for each in found if each.check == "multipath"}
    assert results == {"b": "ok", "c": "failed"}
