"""Coarse checks that the defence works on real packets. `lab run` gives the figures."""

import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from mpproxy.lab.experiments.fleet import run_together
from mpproxy.lab.experiments.floods import Flood, run_flood
from mpproxy.lab.experiments.proofs import run_multipath, run_source_as
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.lab.testbed.network import Network
from tests.support.skips import require_tun


def run(attack, network=None, **options):
    return run_flood(
        Flood(attack, network or Network(), settle_s=5, measure_s=4, **options), lambda *_: None
    )


def processes_with(marker):
    def has(path):
        try:
            return marker.encode() in path.read_bytes()
        except OSError:
            return False

    return [path.parent.name for path in Path("/proc").glob("[0-9]*/environ") if has(path)]


@pytest.mark.alone
@pytest.mark.parametrize(
    ("attack", "network"),
    [
        ("reactive", Network()),
        ("flat", Network(congestion_control="bbr", ip_version=6)),
        ("shrew", Network(delay_ms=100)),
    ],
    ids=["reactive", "flat", "shrew"],
)
def test_the_good_client_keeps_its_share(attack, network, engine):
    require_tun(network.ip_version)
    result = run(attack, replace(network, engine=engine))
    assert result["good_share"] > 0.6
    assert result["link_use"] > 0.6


@pytest.mark.alone
def test_a_fleet_divides_one_bottleneck_as_one_and_leaves_another_alone():
    result = run_together(Network(), 12, 4, lambda *_: None)
    assert result["jain"] > 0.85
    assert result["shared_with"]["a"] == ["b", "c"] and not result["fourth_grouped"]
    assert result["freed_s"]


def test_without_policing_the_flood_wins():
    assert run("flat", defended=False)["good_share"] < 0.3


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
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


def test_a_thief_on_some_paths_does_not_get_past_multipath():
    result = run_multipath(lambda *_: None)
    assert (result["honest_admitted"], result["partial_path_admitted"]) == (1, 0)
    assert result["every_path_admitted"] == result["replay_admitted"]["http_host"] == 1


def test_a_thief_outside_the_as_does_not_get_past_its_proxy():
    result = run_source_as(lambda *_: None)
    assert (result["inside_admitted"], result["outside_admitted"]) == (1, 0)
    assert result["unregistered_admitted"] == result["replay_admitted"]["http_host"] == 1
