"""An HTTP/2 connection's timeouts, its place among other connections, and its end."""

import signal
import ssl
from contextlib import ExitStack

import pytest

from mpproxy.lab.testbed.addresses import SITE
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.h2_wire import (
    HEADERS,
    INTERNAL_ERROR,
    NO_ERROR,
    NO_TOKENS,
    REFUSED_STREAM,
    H2Wire,
    frame,
    hold_answers,
    needs_http2,
    wait_for_outcome,
)
from tests.support.mbox import AWAY, Mbox
from tests.support.wire import request, response

pytestmark = needs_http2
ANY_STREAM = 2**31 - 1
LOG = {"every_request": True}


@pytest.fixture(scope="module")
def module_mbox(module_origin, tmp_path_factory):
    site = {"redirect": {"carrier": "cookie", "exempt": [{"path": "/free/"}]}}
    site["concurrency"] = {"min": 1000}
    limits = {"connections_per_sender": 3}
    folder = tmp_path_factory.mktemp("admin")
    with Administered(module_origin, site, folder, https=True, limits=limits, log=LOG) as mbox:
        yield mbox


@pytest.fixture
def set_limits(mbox):
    settings = mbox.settings()
    yield lambda **limits: mbox.reload({**settings, "limits": limits})
    mbox.reload(settings)


def test_requests_beyond_a_senders_places_wait_and_hold_up_nobody_else(mbox, origin):
    may_answer = hold_answers(origin)
    with H2Wire(mbox, "127.0.2.1") as wire, H2Wire(mbox, AWAY) as other:
        streams = [wire.open("/free/") for _ in range(120)]
        wire.sync()
        other.open("/free/other")
        wait_until(lambda: len(origin.seen) >= 5, "the requests")
        assert sorted(seen.target for seen in origin.seen) == ["/free/"] * 4 + ["/free/other"]
        may_answer.set()
        assert {wire.answer(stream).status for stream in streams} == {200}


def test_the_memory_of_waiting_requests_is_bounded(mbox, origin):
    with H2Wire(mbox, "127.0.2.2") as first, H2Wire(mbox, "127.0.2.2") as second:
        for wire in (first, second):
            wire.send(b"".join(wire.head("/free/", "POST", ends=False) for _ in range(128))).sync()
        assert second.answer(second.last_id).reset == REFUSED_STREAM
        assert not any(answer.is_over for answer in first.answers.values())
    wait_for_outcome(mbox, "127.0.2.2", "sender_connections")


def test_an_idle_connection_is_evicted_with_a_goaway(mbox):
    with ExitStack() as stack:
        wires = []
        for _ in range(4):
            wires.append(stack.enter_context(H2Wire(mbox, "127.0.2.3")))
            wires[-1].sync()
        assert (wires[0].until_closed(), wires[0].goaways) == (NO_ERROR, [(0, NO_ERROR)])


def test_a_busy_connection_that_is_evicted_may_finish(mbox, origin, set_limits):
    may_answer = hold_answers(origin)
    with H2Wire(mbox) as first, H2Wire(mbox) as second:
        for wire in (first, second):
            wire.open("/free/")
            wire.sync()
        set_limits(connections=2)
        with H2Wire(mbox, AWAY) as newcomer:
            newcomer.sync()
        may_answer.set()
        assert first.answer(1).status == 200
        assert (first.until_closed(), first.goaways) == (NO_ERROR, [(1, NO_ERROR)])


def test_a_block_cuts_a_connection_with_an_upload_in_progress(mbox):
    with H2Wire(mbox, "127.0.2.9") as wire:
        wire.open("/free/", "POST", ends=False)
        wire.sync()
        mbox.block("127.0.2.9")
        assert wire.until_closed() is None


def test_each_kind_of_silence_meets_its_timeout(mbox, origin, set_limits):
    set_limits(header_timeout="1s", body_timeout="1s", idle_timeout="1s")
    origin.answer = lambda wire, seen: wire.send(response(body=bytes(int(seen.target[6:]))))
    with ExitStack() as stack:
        unused, idle, in_head, in_body, closed = (
            stack.enter_context(H2Wire(mbox, f"127.0.1.{number}", window=10)) for number in range(5)
        )
        idle.open("/free/0")
        in_head.send(frame(HEADERS, 0, 1, b"\x82"))
        in_body.open("/free/0", "POST", [("content-length", "5")], ends=False)
        streams = closed.open("/free/20"), closed.open("/free/1000000")
        assert in_body.answer(1).status == 408
        assert [closed.answer(stream).reset for stream in streams] == [INTERNAL_ERROR] * 2
        assert in_head.until_closed()
        assert unused.until_closed() == idle.until_closed() == NO_ERROR
        assert idle.goaways == [(ANY_STREAM, NO_ERROR), (1, NO_ERROR)]
    wait_for_outcome(mbox, "127.0.1.2", "client_too_slow")
    wait_for_outcome(mbox, "127.0.1.4", "closed_window")


@pytest.mark.parametrize("tls", [False, True])
def test_a_refused_connection_gets_its_page_in_http2(mbox, origin, tls):
    client = f"127.0.2.{4 + tls}"
    cookie = mbox.ask(SITE, source=client)["Set-Cookie"].partition(";")[0]
    may_answer = hold_answers(origin)
    with ExitStack() as stack:
        for count in range(3):
            stack.enter_context(H2Wire(mbox, client)).open(fields=[("cookie", cookie)])
            wait_until(lambda count=count: len(origin.seen) > count, "the request")
        refused = stack.enter_context(H2Wire(mbox, client, tls=tls))
        answer = refused.ask("/page")
        assert (answer.status, refused.until_closed()) == (429, NO_ERROR)
        assert b"url=/page" in answer.body
        may_answer.set()
    wait_for_outcome(mbox, client, "sender_connections")


def test_a_reload_keeps_connections_unless_it_turns_http2_off(mbox, origin):
    settings = mbox.settings()
    may_answer = hold_answers(origin)
    with H2Wire(mbox, tls=True) as wire:
        wire.open("/free/")
        mbox.reload(settings | {"log": LOG | {"access_per_second": 7}})
        wire.sync()
        assert not wire.goaways
        mbox.reload(settings | {"http2": False})
        wire.until(lambda: wire.goaways)
        may_answer.set()
        assert (wire.answer(1).status, wire.until_closed()) == (200, NO_ERROR)
    with H2Wire(mbox, tls=True) as secure, H2Wire(mbox) as plain:
        assert secure.wire.sock.selected_alpn_protocol() == "http/1.1"
        assert plain.wire.read().status >= 400
    mbox.reload(settings)


@pytest.mark.long
def test_a_shutdown_loses_no_request(origin):
    may_answer = hold_answers(origin)
    with Mbox(origin, NO_TOKENS) as mbox, H2Wire(mbox) as wire, H2Wire(mbox) as silent:
        wire.open()
        wire.sync()
        mbox.process.send_signal(signal.SIGTERM)
        wire.until(lambda: wire.goaways)
        on_its_way = wire.open()
        wire.until(lambda: len(wire.goaways) == 2)
        assert wire.goaways == [(ANY_STREAM, NO_ERROR), (on_its_way, NO_ERROR)]
        may_answer.set()
        assert [wire.answer(stream).body for stream in (1, on_its_way)] == [b"ok"] * 2
        silent.answers_pings = False
        assert wire.until_closed() == silent.until_closed() == NO_ERROR


@pytest.mark.long
def test_without_the_binding_a_client_that_offers_http2_gets_http1(origin):
    wrapper = "env", "MPPROXY_NO_EXTENSIONS=1"
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2", "http/1.1"])
    with Mbox(origin, NO_TOKENS, https=True, wrapper=wrapper) as mbox:
        context.load_verify_locations(mbox.ca_file)
        with mbox.connect_tls(SITE, context=context) as wire:
            assert wire.sock.selected_alpn_protocol() == "http/1.1"
            assert wire.send(request(SITE)).read().status == 200
