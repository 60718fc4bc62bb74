"""What only the eBPF engine does."""

import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from mpproxy.core.capability import Capability
from mpproxy.lab.namespaces import wait_until
from mpproxy.lab.plan import MBOX_PORT, SITE
from mpproxy.packets.ebpf.libbpf import path_of
from mpproxy.packets.ebpf.programs import REASONS
from tests.support.files import write_keys
from tests.support.skips import require_ebpf
from tests.support.sockets import Sockets
from tests.support.testbed import Watcher, kernel_state, upload


@pytest.fixture
def engine():
    require_ebpf()
    return "ebpf"


def test_a_reason_is_spelled_and_numbered_alike_in_c():
    header = (Path(__file__).parents[2] / "kernel/common.h").read_text()
    names = re.findall(r"\w+", re.search(r"enum reason \{(.*?)REASONS", header, re.S)[1])
    assert [name.lower() for name in names] == REASONS


def test_with_python_dead_packets_flow_and_a_restart_has_the_rows(bed, stack):
    before, site = (
        kernel_state(bed),
        {"passthrough": {"ports": "udp/53", "addresses": bed.plan.front}},
    )
    bed.start_origin()
    daemons = bed.start_chm(protect=["tcp/80", "udp/53"]), bed.start_mbox(site, workers=1)
    watcher = Watcher(stack, bed)
    assert upload(bed)[0] == "200000"
    for daemon in daemons:
        daemon.stop(signal.SIGKILL)
    assert [watcher.is_stranger(client) for client in (0, 1)] == [False, True]

    mbox = bed.start_mbox(site, workers=1)
    assert [watcher.is_stranger(client) for client in (0, 1)] == [False, True]
    upload(bed, client=1)
    assert [watcher.is_stranger(client) for client in (0, 1, 2)] == [False, False, True]

    # Its rows have the numbers of tiers, so under other tiers they are no good.
    mbox.stop(signal.SIGKILL)
    mbox = bed.start_mbox(site | {"premium": {"gold": {"weight": 2}}}, workers=1)
    assert watcher.is_stranger(0)

    # The other engine takes over, and clears away what this one left.
    mbox.stop(signal.SIGKILL)
    tunnel = {"tunnel": {"key_file": "site.key", "engine": "nfqueue"}}
    daemons = bed.start_chm(engine="nfqueue"), bed.start_mbox(tunnel, workers=1)
    assert upload(bed)[0] == "200000"
    assert [daemon.stop() for daemon in daemons] == [0, 0]
    assert kernel_state(bed) == before


def test_others_programs_stay_and_a_new_device_is_covered(bed):
    bed.mbox.ip(
        "link add theirs up type veth peer name peer",
        "address add 198.18.9.1/24 dev theirs",
        f"link set theirs xdpdrv object {path_of('lab')} section xdp.frags",
    )
    before = kernel_state(bed)
    mbox = bed.start_mbox(workers=1).wait_for("another program has it")
    bed.mbox.ip("address add 198.18.8.1/24 dev peer")
    wait_until(
        lambda: "mbox_ingress" in bed.mbox.shell("tc filter show dev peer ingress"), "the scan"
    )
    assert mbox.stop() == 0
    assert kernel_state(bed) == before
    assert "discard" in bed.mbox.shell("ip -details link show theirs")


def test_blocked_senders_and_those_that_are_always_refused_are_dropped(bed, stack):
    def answers(client, forwarded_for=""):
        with clients.bound(socket.SOCK_STREAM, plan.client(client)) as sock:
            sock.settimeout(0.3)
            try:
                sock.connect((plan.front, MBOX_PORT))
                sock.sendall(f"GET / HTTP/1.0\r\nHost: {SITE}\r\n{forwarded_for}\r\n".encode())
                return sock.recv(12)[9:].decode()
            except TimeoutError:
                return None

    plan, clients = bed.plan, Sockets(stack, bed.clients)
    (bed.folder / "asns.tsv").write_text(f"{plan.client(0)}\t{plan.client(0)}\t64500\n")
    mbox = bed.start_mbox(
        {"block": [plan.client(1), "192.0.2.1"]},
        workers=1,
        block=["AS64500", plan.client(2)],
        asn_file="asns.tsv",
        trusted_proxies=plan.client(2),
        limits={"shun_after": 5, "shun_time": "1500ms"},
    )
    assert answers(0) is None
    assert [answers(1) for _ in range(4)] == ["403"] * 4
    wait_until(lambda: answers(1) is None, "the sender to be shunned")
    assert {answers(2, "X-Forwarded-For: 192.0.2.1\r\n") for _ in range(10)} == {"403"}
    wait_until(lambda: answers(1) == "403", "the sender to be let off")
    mbox.wait_for('"shunned"')


def test_the_chm_drops_wrong_ports_and_leaves_an_mboxs_other_datagrams(bed, stack):
    chm = bed.start_chm()
    sink = Sockets(stack, bed.victim).udp(bed.plan.victim, 5001)
    sender = Sockets(stack, bed.mbox).udp(bed.plan.mbox, 5000)
    for payload in (
        Capability(0, bed.keys.key_id, 0, 0, 0, 0, 0).encode().ljust(99),
        b"other" * 20,
    ):
        sender.sendto(payload, (bed.plan.victim, 5001))
    assert sink.recv(99).startswith(b"other")
    chm.wait_for('"wrong_ports": 1')


@pytest.mark.parametrize(
    ("engine", "words"), [("auto", "the engine is NFQUEUE"), ("ebpf", "the eBPF engine cannot run")]
)
def test_where_the_kernel_refuses_ebpf_the_cause_is_given(tmp_path, engine, words):
    write_keys(tmp_path)
    text = f"key_file: site.key\nmboxes: 198.18.1.1\nprotect: tcp/80\nengine: {engine}\n"
    (path := tmp_path / "chm.yaml").write_text(text)
    unprivileged = "unshare", "--user", "--map-root-user", "--net", "timeout", "20", sys.executable
    command = *unprivileged, "-m", "mpproxy", "chm", "-c", path
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as chm:
        first = chm.stderr.readline()
        assert engine == "ebpf" or "chm ready" in chm.stderr.readline()
        assert engine == "auto" or chm.wait() == 1
        chm.terminate()
    assert words in first and "user namespace" in first
