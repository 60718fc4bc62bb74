"""The status, the metrics and the command, with several sites."""

import json
import socket
from contextlib import suppress
from functools import partial

import pytest

from mpproxy.cli import status_text
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.runtime.vitals import HEALTH_PATH
from tests.support.admin import Administered, metric
from tests.support.dashboard import ERROR, OTHER_SITE, open_sites
from tests.support.load import with_workers
from tests.support.mbox import AWAY, SITE
from tests.support.wire import Wire, request, response


@pytest.fixture(scope="module")
def mbox(module_origin, tmp_path_factory):
    sites = open_sites(module_origin, SITE, OTHER_SITE, "idle.test")
    with Administered(module_origin, folder=tmp_path_factory.mktemp("admin"), sites=sites) as mbox:
        yield mbox


def test_sites_that_share_a_pool_count_only_their_own_requests(mbox, origin):
    origin.answer = with_workers(1, 0.02)
    wait_until(lambda: mbox.ask(SITE) and mbox.metric("origin_demand", site=SITE), "the demand")
    value = partial(metric, mbox.admin("/metrics").body.decode())
    assert value("origin_demand", site=OTHER_SITE) == 0
    assert value("rank_requests_total", site=SITE) == value("rank_requests_total") > 0
    assert value("rank_served") == value("rank_demand") > 0


def test_the_status_the_metrics_and_the_command_agree_on_the_worst_site(mbox, origin):
    origin.answer = ERROR
    assert mbox.ask(OTHER_SITE).status == 500
    wait_until(lambda: mbox.api("status")["worst"]["state"] == "failing", "the failure")
    status = mbox.api("status")
    assert [site["host"] for site in status["sites"]] == [SITE, OTHER_SITE, "idle.test"]
    assert mbox.metric("site_condition", site=OTHER_SITE, state="failing", level="bad") == 1
    assert mbox.metric("origin_errors_total", site=OTHER_SITE) == 1
    lines = list(status_text.status(status))
    assert lines[lines.index("") + 1] == f"{OTHER_SITE}: FAILING, per_sender"
    assert "idle.test: idle, per_sender" in lines
    for query, hosts in (
        ("worst=1", [OTHER_SITE]),
        ("worst=1&also=idle.test", [OTHER_SITE, "idle.test"]),
        ("find=IDLE&also=gone.test", ["idle.test"]),
    ):
        assert [site["host"] for site in mbox.api(f"status?{query}")["sites"]] == hosts
    assert b"worst must be a whole number" in mbox.admin("/api/v1/status?worst=-1").body


def test_the_command_shows_faults_and_repairs(mbox):
    faults = [
        {"name": "rules", "text": "The rules are gone.", "vital": True},
        {"name": "redis", "text": "Redis is away.", "vital": False},
    ]
    repaired = [{"text": "A worker has died.", "ended_s_ago": 4.2}]
    health = {"healthy": False, "dead": ["rules"], "faults": faults, "repaired": repaired}
    lines = list(status_text.status(mbox.api("status") | health))
    assert lines[0].endswith("NOT HEALTHY; stopped: rules")
    assert lines[1:4] == [
        "FAULT: The rules are gone.",
        "notice: Redis is away.",
        "repaired 4 s ago: A worker has died.",
    ]


def test_a_lifted_block_is_no_longer_a_reason_and_an_exact_lift_spares_a_sites_own(mbox, origin):
    mbox.block(AWAY)
    mbox.block(AWAY, site=OTHER_SITE, reason="Scraper")
    assert mbox.ask(SITE, source=AWAY).status == 403
    assert [mbox.api(f"blocks?newest=1&find={text}")["total"] for text in ("", "scrap")] == [2, 1]
    mbox.api("blocks", "DELETE", targets=AWAY, exact=True)
    sites = mbox.api(f"why?address={AWAY}")["sites"]
    assert [site["is_refused"] for site in sites] == [False, True, False]
    assert list(mbox.reasons(AWAY)) == ["unblocked"]


@pytest.mark.parametrize("path", ["/healthz", HEALTH_PATH])
def test_a_health_probe_needs_no_host(mbox, path):
    with mbox.connect(port=mbox.admin_port) as wire:
        answer = wire.send(f"GET {path} HTTP/1.1\r\n".encode()).send(b"\r\n").read()
    assert json.loads(answer.body)["healthy"]


def test_other_requests_still_need_a_host_and_a_rebound_name_reads_nothing(mbox):
    for head, status in (
        (b"GET /metrics HTTP/1.1\r\n\r\n", 400),
        (request("rebound.test", "/healthz"), 401),
    ):
        with mbox.connect(port=mbox.admin_port) as wire:
            assert wire.send(head).read().status == status


def test_an_origin_that_breaks_off_its_responses_is_failing(origin, tmp_path):
    origin.answer = lambda wire, _: (
        wire.send(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nx") and False
    )

    def is_failing():
        with mbox.connect() as wire, suppress(ConnectionError):
            wire.send(request(SITE)).sock.recv(1)
            while wire.sock.recv(999):
                pass
        return mbox.api("status")["worst"]["state"] == "failing"

    with Administered(origin, folder=tmp_path, sites=open_sites(origin, SITE)) as mbox:
        wait_until(is_failing, "the failure")


def test_an_origin_that_comes_back_is_noticed_with_no_visitor(tmp_path):
    def state():
        return mbox.api("status")["worst"]["state"]

    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{sock.getsockname()[1]}"
        with Administered(url, {"redirect": {"when": "auto"}}, tmp_path) as mbox:
            assert mbox.ask(SITE).status == 502
            wait_until(lambda: state() == "down", "the outage")
            sock.listen()
            sock.settimeout(20)
            with Wire(sock.accept()[0]) as probe:
                assert probe.sock.recv(999).startswith(b"HEAD / ")
                probe.send(response(200))
            wait_until(lambda: state() != "down", "the end of the outage")
