import socket
import subprocess
from pathlib import Path

from tests.support.files import ROOT
from tests.support.mbox import Mbox
from tests.support.skips import skip_unless_root


def test_systemd_accepts_the_units(tmp_path):
    for unit in (ROOT / "configs/systemd").glob("*.service"):
        (tmp_path / unit.name).write_text(
            unit.read_text().replace("/opt/mpproxy/bin/mpproxy", "/bin/true")
        )
    (extra := tmp_path / "mpproxy-mbox.service.d").mkdir()
    (extra / "tunnel.conf").write_text((ROOT / "configs/systemd/tunnel.conf").read_text())
    try:
        done = subprocess.run(
            ["systemd-analyze", "verify", *tmp_path.glob("*.service")],
            capture_output=True,
            text=True,
        )
    except FileNotFoundError:
        skip_unless_root("systemd-analyze is not on PATH")
    assert (done.returncode, [line for line in done.stderr.splitlines() if "mpproxy" in line]) == (
        0,
        [],
    )


def test_systemd_is_told_and_http_is_parsed_with_no_capability(origin, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := str(tmp_path / "notify"))
        systemd.settimeout(20)
        with Mbox(origin, wrapper=("env", f"NOTIFY_SOCKET={address}")) as mbox:
            pids = mbox.workers("mbox")
            assert pids
            for pid in pids:
                status = Path(f"/proc/{pid}/status").read_text()
                assert f"CapPrm:\t{0:016}" in status and "NoNewPrivs:\t1" in status
            mbox.reload()
            assert mbox.server.stop() == 0
        told = [systemd.recv(99).split(b"=")[0] for _ in range(4)]
    assert told == [b"READY", b"RELOADING", b"READY", b"STOPPING"]


def test_systemds_watchdog_is_fed_if_it_asks(origin, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := str(tmp_path / "notify"))
        systemd.settimeout(20)
        with Mbox(origin, wrapper=("env", f"NOTIFY_SOCKET={address}", "WATCHDOG_USEC=30000000")):
            while not systemd.recv(99).startswith(b"READY"):
                pass
            assert systemd.recv(99).startswith(b"WATCHDOG=1")
