"""Each process has its own heartbeat, and health, the log and the doctor tell the same story."""

import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from mpproxy.config import load
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.doctor.health import check_health
from mpproxy.lab.testbed.loopback import free_port
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.mbox import SITE, Mbox
from tests.support.wire import Wire, is_listening, request, response

AUTO = {"redirect": {"when": "auto"}}


@pytest.fixture(scope="module")
def mbox(module_origin, tmp_path_factory):
    folder = tmp_path_factory.mktemp("health")
    log = {"access_file": str(folder / "access.log")}
    with Administered(module_origin, AUTO, folder, workers=2, log=log) as mbox:
        yield mbox


def health(mbox):
    answer = mbox.admin("/healthz")
    body = json.loads(answer.body)
    assert answer.status == (200 if body["healthy"] else 503)
    return body


def doctor(mbox):
    return [(each.result, each.detail) for each in check_health(load.load(mbox.file, MboxConfig))]


def repaired(mbox):
    return {fault["name"]: fault["text"] for fault in health(mbox)["repaired"]}


def test_requests_that_wait_for_a_stopped_worker_are_served_by_its_replacement(mbox):
    assert health(mbox) == {"healthy": True, "dead": [], "faults": [], "repaired": []}
    (stopped,), (other,) = mbox.workers("worker 0"), mbox.workers("worker 1")
    os.kill(stopped, signal.SIGSTOP)
    with ThreadPoolExecutor(20) as pool:
        assert set(pool.map(lambda _: mbox.ask(SITE).status, range(20))) == {200}
    wait_until(lambda: "worker 0" in repaired(mbox), "the repair")
    assert repaired(mbox)["worker 0"] == "The worker 0 process has hung: a signal has stopped it."
    assert [line["pid"] for line in mbox.events("replacing a process that hung")] == [stopped]
    assert mbox.workers("worker 1") == [other]


@pytest.mark.parametrize(("name", "is_vital"), [("worker 1", True), ("saver", False)])
def test_health_and_the_doctor_name_a_stopped_process(mbox, name, is_vital):
    def stop_and(look):
        for pid in mbox.workers(name):  # Each replacement too, so that the fault lasts.
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGSTOP)
        return look()

    def is_named():
        body = health(mbox)
        return [f["name"] for f in body["faults"]] == [name] and body["dead"] == [name] * is_vital

    text = f"The {name} process has hung: a signal has stopped it."
    wait_until(lambda: stop_and(is_named), "health")
    finding = "failed" if is_vital else "warning", text
    wait_until(lambda: finding in stop_and(lambda: doctor(mbox)), "the doctor")
    for pid in (stopped := mbox.workers(name)):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    wait_until(lambda: {*mbox.workers(name)} - {*stopped} and not health(mbox)["faults"], "health")
    assert doctor(mbox)[0] == ("ok", "the daemon is running, and healthy")


def test_a_death_is_reported_with_its_cause(mbox):
    os.kill(mbox.workers("governor")[0], signal.SIGKILL)
    wait_until(lambda: "governor" in repaired(mbox), "the repair")
    assert repaired(mbox)["governor"] == "The governor process has died: signal 9 (Killed)."


def test_new_senders_are_served_while_the_supervisor_hangs(mbox):
    with ExitStack() as stack:
        mbox.process.send_signal(signal.SIGSTOP)
        stack.callback(mbox.process.send_signal, signal.SIGCONT)
        assert {mbox.ask(SITE, source=f"127.0.9.{n}").status for n in range(1, 100)} == {200}
        wait_until(lambda: health(mbox)["dead"] == ["supervisor"], "bad health")
        wait_until(lambda: mbox.events("the supervisor has hung"), "the log")
    wait_until(lambda: health(mbox)["healthy"], "good health")


@pytest.mark.long
@pytest.mark.parametrize(
    ("hang", "cause"),
    [("time.sleep(600)", "it waits without end"), ("while True: pass", "it computes without end")],
)
def test_a_process_that_hangs_by_itself_is_replaced(origin, tmp_path, hang, cause):
    (tmp_path / "sitecustomize.py").write_text(
        f"import signal, time\ndef hang(*_):\n    {hang}\nsignal.signal(signal.SIGRTMIN, hang)\n"
    )
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    with Administered(origin, AUTO, tmp_path, wrapper=("env", f"PYTHONPATH={path}")) as mbox:
        for name in ("worker", "governor"):
            os.kill(mbox.workers(name)[0], signal.SIGRTMIN)
        wait_until(lambda: len(repaired(mbox)) == 2, "both repairs", 60)
        assert {text.partition(": ")[2] for text in repaired(mbox).values()} == {f"{cause}."}
        assert mbox.ask(SITE).status == 200


def test_a_log_that_cannot_be_written_is_a_fault_but_not_a_vital_one(origin, tmp_path):
    with Administered(origin, AUTO, tmp_path, log={"access_file": "/dev/full"}) as mbox:
        wait_until(lambda: mbox.ask(SITE) and health(mbox)["faults"], "the fault")
        (fault,) = health(mbox)["faults"]
        assert (fault["name"], health(mbox)["healthy"]) == ("access_file", True)
        assert "No space left" in fault["text"]
        assert [mbox.metric("faults", vital=vital) for vital in ("true", "false")] == [0, 1]


def test_it_runs_with_its_standard_streams_closed(origin):
    port = free_port()
    options = f"--host {SITE} --origin {origin.url} --listen 127.0.0.1:{port} --redirect auto"
    command = f"exec {sys.executable} -m mpproxy mbox {options} <&- >&- 2>&-"
    with subprocess.Popen(command, shell=True) as process, ExitStack() as stack:
        stack.callback(process.kill)
        wait_until(lambda: is_listening(port) or process.poll() is not None, "the start")
        with Wire(socket.create_connection(("127.0.0.1", port))) as wire:
            assert wire.send(request(SITE)).read().status == 200
        process.terminate()
        assert process.wait(20) == 0


def test_an_origin_that_fails_is_a_fault_but_not_a_vital_one(origin, tmp_path):
    origin.answer = response(500)
    with Administered(origin, AUTO, tmp_path) as mbox:
        wait_until(lambda: mbox.ask(SITE) and health(mbox)["faults"], "the fault")
        assert doctor(mbox) == [
            ("ok", "the daemon is running, and healthy"),
            ("warning", f"An origin fails its visitors ({SITE} is failing)."),
        ]
        origin.answer = response(200)
        wait_until(lambda: mbox.ask(SITE) and "origin" in repaired(mbox), "the end of the fault")


def test_a_worker_that_drains_while_the_daemon_runs_is_replaced(origin):
    origin.answer = lambda wire, _: wire.is_closed()
    with Mbox(origin, AUTO, limits={"drain_timeout": "5m"}) as mbox, mbox.connect() as wire:
        wire.send(request(SITE))
        wait_until(lambda: origin.seen, "the request")
        origin.answer = response(200)
        os.kill(mbox.workers()[0], signal.SIGTERM)
        wait_until(lambda: mbox.events("the worker 0 process runs again"), "the replacement")
        assert mbox.ask(SITE).status == 200
