import json
import os
import shutil
import socket
from contextlib import ExitStack

import pytest

from mpproxy.core.base.keys import TunnelKeys
from mpproxy.lab.testbed.addresses import SITE
from mpproxy.lab.testbed.loopback import Server, free_port
from mpproxy.lab.testbed.namespaces import MODULE, Place
from tests.support.files import ROOT, mpproxy
from tests.support.wire import Wire, request


@pytest.fixture(scope="module")
def initialised(tmp_path_factory):
    folder = tmp_path_factory.mktemp("init")
    assert mpproxy("init", cwd=folder).returncode == 0
    return folder


@pytest.fixture
def folder(initialised, tmp_path):
    shutil.copytree(initialised, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "mbox.yaml"
    path.write_text(path.read_text().replace("8080", str(free_port())))
    return tmp_path


def test_init_writes_files_that_pass_the_check_and_keys_that_others_cannot_read(folder):
    for kind in ("mbox", "chm"):
        assert f"a valid {kind} configuration" in mpproxy("check", folder / f"{kind}.yaml").stdout
    assert {path.stat().st_mode & 0o777 for path in folder.glob("*.key")} == {0o600}
    assert (folder / "mbox.key").read_text() != (folder / "site.key").read_text()


def test_init_overwrites_nothing(folder):
    before = {path: path.read_text() for path in folder.iterdir()}
    assert mpproxy("init", folder).stdout.count("kept") == 4
    assert {path: path.read_text() for path in folder.iterdir()} == before


def test_check_prints_the_effective_settings_without_secrets(folder):
    output = mpproxy("check", folder / "mbox.yaml", "--json").stdout
    assert json.loads(output)["sites"][0]["parameters"]["period"] == "4s"
    assert (folder / "mbox.key").read_text().strip() not in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check", "nowhere.yaml"], "No such file"),
        (["mbox"], "either -c FILE"),
        (["mbox", "-c", "chm.yaml"], "try `mpproxy chm`"),
        (["mbox", "--host", "a.test", "--origin", "a.test"], "http://127.0.0.1:9000"),
        (["mbox", "--host", "a.test", "--origin", "http://a", "--redirect", "no"], "or 'auto'"),
        (["lab", "run", "nothing"], "No such command"),
        (["lab", "run", "flat", "--rate", "20"], "needs a unit"),
    ],
)
def test_bad_usage_ends_with_status_2_and_advice(folder, arguments, message):
    done = mpproxy(*arguments, cwd=folder)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_an_mbox_does_not_share_a_port_that_is_in_use():
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = mpproxy(
            "mbox", "--host", "a.test", "--origin", "http://127.0.0.1:9", "--listen", address
        )
    assert done.returncode == 2
    assert f"{address} is in use" in done.stderr


@pytest.mark.parametrize(("flags", "status"), [(["--redirect", "auto"], 200), ([], 302)])
def test_the_one_line_command_redirects_unless_it_is_told_auto(origin, tmp_path, flags, status):
    port = free_port()
    command = (
        "mpproxy",
        "mbox",
        "--host",
        SITE,
        "--origin",
        origin.url,
        f"--listen=127.0.0.1:{port}",
    )
    with ExitStack() as stack:
        Server(Place(stack), tmp_path / "mbox.log", port, *MODULE, *command, *flags, cwd=tmp_path)
        with Wire(socket.create_connection(("127.0.0.1", port))) as wire:
            assert wire.send(request(SITE)).read().status == status


def test_init_takes_a_wildcard_and_a_socket_and_writes_auto(tmp_path):
    mpproxy("init", "--host", "*.a.test", "--origin", "unix:/run/a b.sock", cwd=tmp_path)
    path = tmp_path / "mbox.yaml"
    path.write_text(path.read_text().replace("8080", str(free_port())))
    (site,) = json.loads(mpproxy("check", path, "--json").stdout)["sites"]
    assert (site["host"], site["origin"]) == ("*.a.test", ["unix:/run/a b.sock"])
    assert site["redirect"]["when"] == "auto"


def test_commands_for_a_running_mbox_take_its_log_settings(folder):
    with (folder / "mbox.yaml").open("a") as file:
        file.write("log: {access_file: a.log, access_per_second: 5}\n")
        file.write("admin: {listen: '127.0.0.1:1'}\n")
    assert mpproxy("token", "-c", folder / "mbox.yaml").returncode == 0


def test_the_certs_command_prints_settings_that_work_and_replaces_only_its_own(tmp_path):
    mpproxy("init", "--host", SITE, cwd=tmp_path)
    path = tmp_path / "mbox.yaml"
    settings = mpproxy("certs", SITE, cwd=tmp_path).stdout.split("\n\n")[1]
    text = (path.read_text() + settings).replace("8080", str(free_port()))
    path.write_text(text := text.replace("8443", str(free_port())))
    assert mpproxy("check", path).stderr == ""
    assert {key.stat().st_mode & 0o777 for key in tmp_path.glob("certs/*.key")} == {0o600}

    text = text.replace("when: auto", "when: always")  # Then tokens are in host names.
    path.write_text(text.replace(f"host: {SITE}", "host: b.test"))
    assert "none is for b.test, *.b.test" in mpproxy("check", path).stderr

    (precious := tmp_path / "certs/b.test.key").write_text("precious")
    assert mpproxy("certs", "b.test", cwd=tmp_path).returncode == 2
    assert precious.read_text() == "precious"


def test_the_filters_key_comes_from_the_chms_file(folder):
    secret = (folder / "site.key").read_text()
    key = mpproxy("filter", "key", "-c", folder / "chm.yaml").stdout
    assert bytes.fromhex(key) == TunnelKeys(bytes.fromhex(secret)).filter.key
    assert key != secret
    assert bytes.fromhex(key) != bytes.fromhex(secret)


def test_an_example_is_printed_as_it_is_stored():
    unit = "mpproxy-mbox.service"
    assert {unit, "alerts.yml", "minimal.yaml"} <= {*mpproxy("example").stdout.split()}
    assert mpproxy("example", unit).stdout == (ROOT / "configs/systemd" / unit).read_text()
    assert mpproxy("example", "../README.md").returncode == 2


@pytest.mark.parametrize("command", ["--help", "example", "mbox --help", "plan --help"])
def test_only_the_labs_own_commands_import_it(command):
    def imports_lab(words):
        environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
        done = mpproxy(*words.split(), env=environment)
        assert done.returncode == 0
        return " mpproxy.lab" in done.stderr

    assert not imports_lab(command)
    assert command != "--help" or imports_lab("lab list")
