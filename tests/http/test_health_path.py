"""The path that load balancers probe."""

import signal

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.mbox import HOME, SITE

PATH = "/.well-known/mpproxy/health"


@pytest.fixture(scope="module")
def mbox(module_origin, tmp_path_factory):
    site, folder = {"https_only": True, "block": [HOME]}, tmp_path_factory.mktemp("health")
    with Administered(module_origin, site, folder, https=True) as mbox:
        yield mbox


def probes(mbox, head):
    wires = mbox.connect(), mbox.connect_tls(SITE), mbox.connect(port=mbox.admin_port)
    found = [wire.send(f"{head}\r\n\r\n".encode()).head().status for wire in wires]
    for wire in wires:
        wire.close()
    return found


@pytest.mark.parametrize(
    "head",
    [
        f"GET {PATH} HTTP/1.0",
        f"HEAD {PATH} HTTP/1.1\r\nHost: 10.0.0.1:80",
        f"OPTIONS {PATH} HTTP/1.0",
        f"GET {PATH}?a=1 HTTP/1.1\r\nHost: {SITE}",
        f"GET {PATH} HTTP/1.1\r\nHost: ",
    ],
)
def test_every_listener_answers_with_any_host_or_none(mbox, origin, head):
    assert (probes(mbox, head), origin.seen) == ([200] * 3, [])


@pytest.mark.parametrize("tls", [False, True])
def test_a_probe_passes_the_block_in_either_version(mbox, http_version, tls):
    assert [mbox.ask(host, PATH, tls=tls).status for host in (SITE, "10.0.0.1:80")] == [200, 200]


def test_only_a_probe_may_leave_out_the_host_of_http_1_1(mbox):
    assert probes(mbox, f"GET {PATH} HTTP/1.1")[:2] == [200, 200]
    assert probes(mbox, f"GET {PATH}x HTTP/1.1")[:2] == [400, 400]


def test_it_is_503_while_the_daemon_is_unhealthy(mbox):
    mbox.process.send_signal(signal.SIGSTOP)
    try:
        wait_until(lambda: probes(mbox, f"GET {PATH} HTTP/1.0") == [503] * 3, "the 503")
    finally:
        mbox.process.send_signal(signal.SIGCONT)
    wait_until(lambda: probes(mbox, f"GET {PATH} HTTP/1.0") == [200] * 3, "the 200")
