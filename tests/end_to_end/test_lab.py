"""Coarse checks that the defence works on real packets. `lab run` gives the figures."""

import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from statistics import median

import pytest

from mpproxy.lab.experiments import floods
from mpproxy.lab.experiments.floods import Flood, run_flood
from mpproxy.lab.experiments.proofs import run_multipath, run_source_as
from mpproxy.lab.testbed.addresses import AddressPlan
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.lab.testbed.network import Network
from tests.support.skips import require_tun

# An eavesdropper can replay a token unless it travels in a cookie under HTTPS.
REPLAYS_ADMITTED = {"http_host": 1, "http_cookie": 1, "https_host": 1, "https_cookie": 0}


def run(attack, network=None, **options):
    return run_flood(
        Flood(attack, network or Network(), settle_s=5, measure_s=4, **options), lambda *_: None
    )


@pytest.fixture
def measured_steps(monkeypatch):
    """Each sender's goodput in every quarter of a second of a flood's measuring phase."""
    steps = []

    class RecordingWatch(floods.Watch):
        def rates(self, phase, seconds):
            return super().rates(phase, seconds, steps.append if phase == "measuring" else len)

    monkeypatch.setattr(floods, "Watch", RecordingWatch)
    return steps


def good_share_while_bots_send(steps, good, senders):
    """Leaves out the first and last step of each burst, which include part of a pause."""
    are_sending = [step.total() > 2 * step[good] for step in steps]
    return median(
        steps[at][good] * senders / steps[at].total()
        for at in range(1, len(steps) - 1)
        if all(are_sending[at - 1 : at + 2])
    )


def processes_with(marker):
    def has(path):
        try:
            return marker.encode() in path.read_bytes()
        except OSError:
            return False

    return [path.parent.name for path in Path("/proc").glob("[0-9]*/environ") if has(path)]


@pytest.mark.alone
@pytest.mark.long
@pytest.mark.parametrize(
    ("attack", "network"),
    [
        ("reactive", Network()),
        ("flat", Network(congestion_control="bbr", ip_version=6)),
        ("shrew", Network(delay_ms=100)),
    ],
    ids=["reactive", "flat", "shrew"],
)
def test_the_good_client_keeps_its_share(attack, network, engine, measured_steps):
    require_tun(network.ip_version)
    result = run(attack, replace(network, engine=engine))
    assert result["good_share"] > 0.6
    assert result["link_use"] > 0.6
    # With no defence at all, the pauses of `shrew` can be enough to pass the checks above.
    good = AddressPlan(network.ip_version).client(0)
    assert good_share_while_bots_send(measured_steps, good, result["bots"] + 1) > 0.5


@pytest.mark.long
def test_without_policing_the_flood_wins():
    result = run("flat", defended=False)
    assert result["good_share"] < 0.3
    assert result["link_use"] > 0.5  # A broken tunnel would starve the good client too.


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.long
def test_an_interrupted_demo_leaves_nothing_behind(tmp_path, how):
    marker = f"TMPDIR={tmp_path}"
    with subprocess.Popen(
        [sys.executable, "-m", "mpproxy", "demo"],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as demo:
        assert any("alone" in line for line in demo.stderr)
        assert len(processes_with(marker)) > 10
        demo.send_signal(how)
        assert "Traceback" not in demo.stderr.read()
    assert demo.returncode == 128 + how
    wait_until(lambda: not processes_with(marker), "the testbed's processes to end")
    assert list(tmp_path.iterdir()) == []


def test_where_namespaces_are_refused_the_lab_says_what_is_missing():
    refuse = "cd /proc/sys/user; echo 0 > max_net_namespaces; exec $0 -m mpproxy lab run flat"
    command = ["unshare", "--user", "--map-root-user", "sh", "-c", refuse, sys.executable]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert "allow user namespaces" in done.stderr


@pytest.mark.parametrize(
    "load",
    [
        "clients upload 4 0 1 1",
        "datagrams 4 1000000 1 0",
        "on_path_attacker . listen",
        "forgeries 4 scan 1",
        "pktgen 00",
    ],
)
def test_load_refuses_to_run_outside_a_testbed(load):
    # In an empty namespace, so that nothing could leave even if it did run.
    actor = f"{sys.executable} -m mpproxy.lab.actors.{load}"
    command = f"unshare --user --map-root-user --net {actor}".split()
    done = subprocess.run(
        command, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=60
    )
    assert done.returncode == 1
    assert "only inside the testbed" in done.stderr


@pytest.mark.long
def test_an_attacker_on_some_paths_does_not_get_past_multipath():
    result = run_multipath(lambda *_: None)
    assert (result["honest_admitted"], result["partial_path_admitted"]) == (1, 0)
    assert result["every_path_admitted"] == result["replay_admitted"]["http_host"] == 1
    assert result["replay_admitted"] == REPLAYS_ADMITTED


@pytest.mark.long
def test_an_attacker_outside_the_as_does_not_get_past_its_proxy():
    result = run_source_as(lambda *_: None)
    assert (result["inside_admitted"], result["outside_admitted"]) == (1, 0)
    assert result["unregistered_admitted"] == result["replay_admitted"]["http_host"] == 1
    assert result["replay_admitted"] == REPLAYS_ADMITTED
