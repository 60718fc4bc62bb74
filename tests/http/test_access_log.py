"""What the access log says of a request, and its file."""

import json
import os
import signal

import pytest

from mpproxy.lab.testbed.namespaces import LabError, wait_until
from tests.support.mbox import SITE, Mbox
from tests.support.wire import request, response

AUTO = {"redirect": {"when": "auto"}}


def lines_of(path):
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def test_a_line_has_the_size_the_origin_its_time_and_the_id_that_was_passed_on(origin):
    with_id = {"set": {"X-Request-Id": "{request_id}"}}
    origin.answer = response(200, body=bytes(300_000))
    with Mbox(origin, AUTO | {"request_headers": with_id, "response_headers": with_id}) as mbox:
        answer, refusal = mbox.ask(SITE, fields=["X-Request-Id: mine"]), mbox.ask("other.test")
        wait_until(lambda: len(mbox.events("request")) == 2, "the lines")
        relayed, own = mbox.events("request")
    assert relayed["request_id"] == answer["X-Request-Id"] == origin.seen[0]["X-Request-Id"]
    assert (relayed["bytes"], relayed["origin"], relayed["host"]) == (300_000, origin.url, SITE)
    assert 0 <= relayed["origin_ms"] <= relayed["duration_ms"]
    assert (own["bytes"], own["origin"], own["origin_ms"]) == (len(refusal.body), None, None)
    assert own["request_id"] != relayed["request_id"]


def test_every_request_is_in_one_of_the_files_however_they_are_rotated(origin, tmp_path):
    path = tmp_path / "access.log"
    log = {"access_file": str(path), "every_request": True, "access_per_second": 1}
    with Mbox(origin, AUTO, log=log, workers=2) as mbox:
        wires = [mbox.connect() for _ in range(4)]
        for number in range(600):
            agent = 'User-Agent: "\\n\xff' + "a" * 300
            wires[number % 4].send(request(SITE, f"/{number}", fields=[agent])).read()
            if number == 200:
                wait_until(lambda: lines_of(path), "some lines")
                path.rename(tmp_path / "access.log.1")
                mbox.process.send_signal(signal.SIGUSR1)
                wait_until(path.exists, "a new file")
            elif number == 400:
                os.kill(mbox.workers("logger")[0], signal.SIGTERM)
        wait_until(lambda: mbox.events("replaced a process that died"), "a new logger")
        wait_until(lambda: len(lines_of(path)) > 390, "it to write")
        mbox.process.terminate()
        assert mbox.process.wait() == 0
        assert not mbox.events("request")
    old, new = lines_of(tmp_path / "access.log.1"), lines_of(path)
    assert sorted(int(line["path"][1:]) for line in old + new) == list(range(600))
    assert (len(old) <= 201, path.stat().st_mode & 0o007) == (True, 0)


def test_a_logger_that_is_stuck_holds_up_no_request(origin, tmp_path):
    log = {"access_file": str(path := tmp_path / "access.log"), "every_request": True}
    with Mbox(origin, AUTO, log=log) as mbox, mbox.connect() as wire:
        assert wire.send(request(SITE)).read().status == 200  # Our row, which the supervisor gives.
        wait_until(lambda: lines_of(path), "the first line")
        stuck = [mbox.process.pid, *mbox.workers("logger")]  # Or the logger would be replaced.
        for pid in stuck:
            os.kill(pid, signal.SIGSTOP)
        for _ in range(800):  # Their lines are more than the pipe holds.
            assert wire.send(request(SITE, "/" + "\xff" * 200)).read().status == 200
        for pid in reversed(stuck):
            os.kill(pid, signal.SIGCONT)
        wait_until(lambda: len(lines_of(path)) == 801, "every line")


def test_a_file_that_cannot_be_opened_stops_the_start(origin, tmp_path):
    with pytest.raises(LabError, match=r"log\.access_file cannot be opened"):
        Mbox(origin, log={"access_file": str(tmp_path / "missing/access.log")})
