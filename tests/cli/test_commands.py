import json
import socket

import pytest

from mpproxy.lab.loopback import free_port
from tests.support.files import mpproxy


@pytest.fixture
def folder(tmp_path):
    assert mpproxy("init", cwd=tmp_path).returncode == 0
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
