import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack

from mpproxy.lab.testbed.loopback import free_port
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.mbox import AWAY, HOME, SITE, Mbox
from tests.support.wire import OK, Wire, is_listening, request


def test_there_is_a_worker_for_each_cpu_and_they_accept_each_others_tokens(origin):
    with Mbox(origin, workers=None) as mbox:
        assert len(mbox.workers()) == len(os.sched_getaffinity(0))
        host = mbox.host()
        assert {mbox.ask(host).status for _ in range(30)} == {200}


def test_killed_workers_are_replaced_and_clients_only_wait(origin):
    with Mbox(origin, workers=2, limits={"connections_per_sender": 5}) as mbox, ExitStack() as held:
        unfinished = request(mbox.host(), "/", "POST", ["Expect: 100-continue"], b"ab")[:-2]
        for _ in range(5):
            assert held.enter_context(mbox.connect()).send(unfinished).head().status == 100
        assert {mbox.ask(SITE).status for _ in range(20)} == {429}  # Whichever worker is asked.
        old = mbox.workers()
        for pid in old:
            os.kill(pid, signal.SIGKILL)
        wait_until(lambda: not set(old) & set(mbox.workers()), "the workers to die")
        assert {mbox.get(source=AWAY).status for _ in range(20)} == {200}
        assert mbox.get(source=HOME).status == 200  # The dead workers' counts went with them.
        assert len(mbox.workers()) == 2


def test_sigterm_frees_the_port_closes_the_idle_and_finishes_the_busy(origin):
    go = threading.Event()
    origin.answer = lambda wire, _: go.wait(20) and wire.send(OK)
    with Mbox(origin, workers=2) as mbox, mbox.connect() as busy, mbox.connect() as idle:
        busy.send(request(idle.send(request(SITE)).read().location.netloc))
        wait_until(lambda: origin.seen, "the request")
        mbox.process.terminate()
        assert idle.is_closed()
        wait_until(lambda: not is_listening(mbox.port), "the port to close")
        with Mbox(origin, listen=[f"127.0.0.1:{mbox.port}"]):
            assert mbox.ask(SITE).status == 302
        go.set()
        answer = busy.read()
        assert (answer.body, answer["Connection"]) == (b"ok", "close")
        assert mbox.process.wait(20) == 0


def test_a_drain_ends_even_if_a_request_does_not(origin):
    origin.answer = lambda wire, _: wire.is_closed()
    with Mbox(origin, limits={"drain_timeout": "500ms"}) as mbox, mbox.connect() as wire:
        wire.send(request(mbox.host()))
        wait_until(lambda: origin.seen, "the request")
        assert mbox.server.stop() == 0
        assert wire.is_closed()


def test_a_log_that_nobody_reads_does_not_stop_the_site(origin, tmp_path):
    port, path = free_port(), tmp_path / "mbox.yaml"
    (tmp_path / "key").write_text("a" * 64)
    path.write_text(
        f"{{listen: '127.0.0.1:{port}', secret_file: key, log: {{access_per_second: 99999}},"
        f" sites: {{host: {SITE}, origin: '{origin.url}'}}}}"
    )
    command = sys.executable, "-m", "mpproxy", "mbox", "-c", path
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process, ExitStack() as stack:
        stack.callback(process.kill)
        process.stderr.readline()
        with Wire(socket.create_connection(("127.0.0.1", port))) as wire:
            assert {wire.send(request(SITE)).read().status for _ in range(2000)} == {302}
