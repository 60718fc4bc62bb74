"""The speed experiment's jobs run, with the load that they claim, and wrong answers end it."""

import os
from contextlib import ExitStack

import pytest

from mpproxy.cli.lab.rate_table import print_rates
from mpproxy.lab.experiments.http_rate import contenders, load, run
from mpproxy.lab.experiments.http_rate.clients import Listener
from mpproxy.lab.experiments.http_rate.jobs import JOBS, choose_jobs
from mpproxy.lab.experiments.http_rate.visitors import ChromeUser
from mpproxy.lab.testbed.loopback import Loopback
from mpproxy.lab.testbed.namespaces import LabError
from mpproxy.pki.dev_ca import write_certificate

NAMES = "mpproxy", "nginx", "haproxy"


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def start_nginx(stack, wire, location, http=""):
    bed = Loopback(stack)
    _, cert_file, key_file = write_certificate(bed.folder, ["victim.test"])
    http += f"ssl_protocols TLSv1.3; ssl_certificate {cert_file}; ssl_certificate_key {key_file};"
    options = "ssl http2" if wire == "h2" else ""
    return Listener(bed.start_nginx(location, http, listen_options=options).port, wire, 200)


def test_jobs_are_chosen_by_name():
    assert choose_jobs("") == list(JOBS)
    assert choose_jobs("refusals, proxied,refusals") == ["refusals", "proxied"]
    with pytest.raises(ValueError, match='no job "relayed"; choose from proxied'):
        choose_jobs("relayed")


def test_the_table_says_why_a_figure_is_left_out(capsys):
    left_out = {"proxied_h2": "it has no HTTP/2"}
    print_rates({"jobs": ["proxied_h2"], "left_out": left_out, "proxied_h2_nginx_by_cpu": 31000})
    output = capsys.readouterr().out
    assert "proxied_h2 requests - 31,000 - - -" in " ".join(output.split())
    assert "it has no HTTP/2" in output


@pytest.mark.network
@pytest.mark.parametrize("wire", ["plain", "h2"])
def test_each_sender_has_its_own_address_and_cookies_and_no_url_repeats(stack, wire, tmp_path):
    log = tmp_path / "access.log"
    form = "log_format seen '$remote_addr $cookie__ga $request_uri $http_sec_fetch_dest';"
    listener = start_nginx(stack, wire, f"access_log {log} seen; return 200 page;", form)
    users = [ChromeUser(number, "https") for number in range(20)]
    count = load.requests(stack, listener, users, 16)(0.1)
    count += len(users) * (8 if wire == "h2" else 1)  # Opening a connection uses it once.
    load.check_answers(listener, users[0])  # By its answer, the rest are in the log.
    rows = [line.split() for line in log.read_text().splitlines()]
    assert len({row[2] for row in rows}) == len(rows)
    assert len(rows) - count in (0, 1)
    assert {(row[0], row[1]) for row in rows} == {(u.address, u.cookies["_ga"]) for u in users}
    assert {row[3] for row in rows} == {"document", "image"}


@pytest.mark.network
@pytest.mark.parametrize("wire", ["plain", "h2"])
def test_a_wrong_status_is_an_error(stack, wire):
    listener = start_nginx(stack, wire, "return 503;")
    with pytest.raises(LabError, match=r"should answer (HTTP/1\.1 )?200"):
        load.check_answers(listener, ChromeUser(0, "https"))


@pytest.fixture
def run_briefly(monkeypatch):
    monkeypatch.setattr(run, "SENDERS", 16)
    monkeypatch.setattr(run, "IDLE_CONNECTIONS", 100)
    monkeypatch.setattr(run, "_WARM_UP_S", 0.05)
    for module in (contenders, load):
        monkeypatch.setattr(module, "DOWNLOAD_BYTES", 10**7)
    cpus = os.sched_getaffinity(0)
    yield lambda job: run.run_http_rate(run.RatePlan(8, 0.2, 1), [job], lambda *_: None)
    assert os.sched_getaffinity(0) == cpus


@pytest.mark.network
@pytest.mark.long
@pytest.mark.parametrize(
    "job", ["refusals", "over_share", "proxied_h2load", "handshakes", "download", "idle_h2"]
)
def test_a_job_gives_a_figure_for_each_contender(job, run_briefly):
    result = run_briefly(job)
    assert not result["left_out"] or JOBS[job].wire == "h2"
    for name in NAMES[bool(result["left_out"]) :]:
        if JOBS[job].load == "idle":
            assert f"{job}_{name}_mb" in result
        else:
            assert result[f"{job}_{name}_by_cpu"] > 0


@pytest.mark.network
@pytest.mark.long
@pytest.mark.parametrize("job", ["proxied", "redirects"])
def test_the_released_keys_are_kept(job, run_briefly):
    result = run_briefly(job)
    assert {"connections", "seconds", "rounds"} <= result.keys()
    ratios = [f"over_{peer}{suffix}" for peer in NAMES[1:] for suffix in ("", "_by_cpu")]
    for key in (*NAMES, *ratios):
        assert result[f"{job}_{key}"] == result[f"{job}_unique_{key}"] > 0
