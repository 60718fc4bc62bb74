import resource
import select
import socket
import threading
from contextlib import ExitStack

import pytest

from mpproxy.http.replies import ERROR_PAGES
from mpproxy.lab.testbed.loopback import free_port
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.files import ROOT
from tests.support.mbox import AWAY, HOME, SITE, Mbox, memory_mb
from tests.support.skips import skip_unless_root
from tests.support.wire import OK, STREAM, request

SETTINGS = {"limits": dict.fromkeys(("header_timeout", "body_timeout", "idle_timeout"), "1s")}
SITE_SETTINGS = {"timeouts": {"response": "1s", "stream": "2s"}}


def hold(stack, mbox, source, count):
    wires = [stack.enter_context(mbox.connect(source)) for _ in range(count)]
    assert {wire.send(request(SITE)).read().status for wire in wires} == {302}
    return wires


def test_large_heads_pass_and_huge_ones_get_431(mbox):
    assert mbox.get("/" + "a" * 10_000, fields=["Cookie: a=" + "b" * 40_000]).status == 200
    assert mbox.get(fields=["Cookie: a=" + "b" * 1_000_000]).status == 431
    assert mbox.get(fields=["A: b"] * 1000).status == 431


def test_a_head_that_dribbles_gets_408(mbox):
    with mbox.connect() as wire:
        wire.send(request(SITE)[:-2] + b"A: ")
        wait_until(lambda: select.select([wire.send(b"a").sock], [], [], 0.1)[0], "an answer")
        assert wire.read().status == 408


def test_a_body_that_stops_gets_408(mbox):
    with mbox.connect() as wire:
        assert wire.send(request(mbox.host(), "/", "POST", body=b"ab")[:-1]).read().status == 408


def test_idle_connections_are_closed_without_a_word(mbox):
    with mbox.connect() as silent, mbox.connect() as used:
        used.send(request(SITE)).read()
        assert (silent.is_closed(), used.is_closed()) == (True, True)


def test_a_client_that_does_not_read_is_dropped(mbox, origin):
    released = threading.Event()

    def pour(wire, _):
        try:
            wire.send(b"HTTP/1.1 200 OK\r\n\r\n").send(bytes(100 << 20))
        except ConnectionError:
            released.set()

    origin.answer = pour
    with mbox.connect() as wire:
        wire.send(request(mbox.host()))
        assert released.wait(15)


def test_a_stream_outlasts_every_timeout_until_it_falls_silent(mbox, origin):
    def tick(wire, _):
        wire.send(STREAM)
        for _ in range(8):
            select.select([wire.send(b"1\r\na\r\n").sock], [], [], 0.4)
        wire.is_closed()

    origin.answer = tick
    with mbox.connect() as wire:
        wire.send(request(mbox.host())).head()
        assert [wire.chunk() for _ in range(8)] == [b"a"] * 8
        assert wire.is_closed()


@pytest.mark.parametrize("size", [0, 64 << 20])
def test_an_origin_that_hangs_gives_504(mbox, origin, size):
    over = threading.Event()
    origin.answer = lambda *_: not over.wait(20)
    assert mbox.get(method="PUT", body=bytes(size)).status == 504
    over.set()


@pytest.mark.network
def test_an_origin_that_is_down_gives_502_with_none_of_the_clients_text():
    with Mbox(f"http://127.0.0.1:{free_port()}") as mbox:
        answer = mbox.get("/<script>", fields=["User-Agent: <script>"])
    assert answer.status == 502
    assert b"<script>" not in answer.head + answer.body


@pytest.mark.network
def test_an_origin_that_does_not_accept_gives_504():
    with socket.create_server(("127.0.0.1", 0), backlog=0) as full:
        url = f"http://127.0.0.1:{full.getsockname()[1]}"
        site = {"timeouts": {"connect": "300ms"}}
        with socket.create_connection(full.getsockname()), Mbox(url, site) as mbox:
            assert mbox.get().status == 504


def busy(stack, mbox, origin, source, count):
    """Opens connections whose requests the origin has, and has not answered."""
    before, ask = len(origin.seen), request(mbox.host(source), "/held")
    wires = [stack.enter_context(mbox.connect(source)).send(ask) for _ in range(count)]
    wait_until(lambda: len(origin.seen) == before + count, "the requests")
    return wires


def answer_unless_held(wire, seen):
    return wire.is_closed() if seen.target == "/held" else wire.send(OK)


def test_one_sender_cannot_keep_more_than_its_connections_busy(origin):
    origin.answer = answer_unless_held
    with Mbox(origin, https=True, limits={"connections_per_sender": 3}) as mbox:
        with ExitStack() as stack:
            busy(stack, mbox, origin, HOME, 3)
            with mbox.connect_tls(SITE) as wire:
                answer = wire.send(request(SITE)).read()
            assert (answer.status, answer["Retry-After"]) == (429, "1")
            assert mbox.get(source=AWAY).status == 200
        wait_until(lambda: mbox.ask(SITE).status == 302, "room for the sender again")


def test_a_sender_at_its_limit_gives_up_the_connection_that_has_been_idle_longest(origin):
    with Mbox(origin, limits={"connections_per_sender": 3}) as mbox, ExitStack() as stack:
        first, second, third = hold(stack, mbox, HOME, 3)
        for wire in (first, third) * 50:  # Long enough for the clock to tell them from the second.
            wire.send(request(SITE)).read()
        hold(stack, mbox, HOME, 1)
        assert second.is_closed()
        assert [wire.send(request(SITE)).read().status for wire in (first, third)] == [302, 302]


@pytest.mark.parametrize("workers", [1, 2])
def test_silent_connections_from_an_address_do_not_keep_its_owner_out(origin, workers):
    limits = {"connections_per_sender": 20}
    with Mbox(origin, workers=workers, limits=limits) as mbox, ExitStack() as stack:
        ask = request(mbox.host())
        owner = stack.enter_context(mbox.connect())
        assert owner.send(ask).read().status == 200
        for _ in range(5):
            for _ in range(30):
                stack.enter_context(mbox.connect())
            assert (mbox.get().status, owner.send(ask).read().status) == (200, 200)


def test_when_all_are_taken_the_sender_with_most_gives_way(origin):
    origin.answer = answer_unless_held
    with Mbox(origin, limits={"connections": 6}) as mbox, ExitStack() as stack:
        oldest, *_ = busy(stack, mbox, origin, HOME, 6)
        assert mbox.ask(SITE).status == 503
        hold(stack, mbox, AWAY, 1)
        assert oldest.is_closed()


def test_one_idle_websocket_from_each_of_many_addresses_does_not_shut_visitors_out(origin):
    upgrade = ["Connection: Upgrade", "Upgrade: websocket"]
    switched = b"HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
    origin.answer = lambda wire, seen: wire.send(switched if seen["Upgrade"] else OK)
    with Mbox(origin, limits={"connections": 20}) as mbox, ExitStack() as stack:
        hosts = {source: mbox.host(source) for source in (f"127.0.14.{n}" for n in range(1, 21))}
        sockets = [stack.enter_context(mbox.connect(source)) for source in hosts]
        for wire, host in zip(sockets, hosts.values(), strict=True):
            assert wire.send(request(host, fields=upgrade)).head().status == 101
        assert mbox.get().status == 200
        assert sockets[0].is_closed()
        # The evicted sender still gets pages, but cannot push out another stream with a new one.
        source, host = next(iter(hosts.items()))
        again = stack.enter_context(mbox.connect(source))
        assert again.send(request(host)).read().status == 200
        assert again.send(request(host, fields=upgrade)).read().status == 503
        newcomer = stack.enter_context(mbox.connect(HOME))
        assert newcomer.send(request(mbox.host(HOME), fields=upgrade)).head().status == 101


def test_few_files_are_enough_to_serve_good_clients(origin):
    with Mbox(origin, wrapper=("prlimit", "--nofile=256")) as mbox, ExitStack() as stack:
        for _ in range(400):
            stack.enter_context(mbox.connect())
        wait_until(lambda: mbox.events("the mbox is full of connections"), "a complaint")
        assert mbox.get(source=AWAY).status == 200


def test_it_recovers_from_having_no_files_at_all(origin):
    with Mbox(origin) as mbox, mbox.connect() as wire:
        host = wire.send(request(SITE)).read().location.netloc
        (worker,) = mbox.workers()
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.prlimit(worker, resource.RLIMIT_NOFILE, (3, most))
        assert wire.send(request(host)).read().status == 503
        with ExitStack() as stack:
            for _ in range(20):
                stack.enter_context(mbox.connect())
            assert wire.send(request(SITE)).read().status == 302
        resource.prlimit(worker, resource.RLIMIT_NOFILE, (most, most))
        assert mbox.ask(host).status == 200
        assert mbox.workers() == [worker]


@pytest.mark.parametrize("sent_bytes", [0, 100, 60_000])
def test_ten_thousand_unfinished_requests_leave_room_and_memory(origin, sent_bytes):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if most < 11_000:
        skip_unless_root("too few files are allowed")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    unfinished = (request(SITE)[:-2] + b"A: " + b"a" * sent_bytes)[:sent_bytes]
    with Mbox(origin, workers=2) as mbox, ExitStack() as stack:
        for number in range(10_000):
            stack.enter_context(mbox.connect(f"127.0.7.{number % 100 + 1}")).send(unfinished)
        assert {mbox.get().status for _ in range(20)} == {200}
        assert sum(memory_mb(pid, "VmHWM") for pid in (mbox.process.pid, *mbox.workers())) < 300


def test_every_page_is_in_the_docs():
    text = (ROOT / "docs/front-end.md").read_text()
    assert [
        r for r, (status, _) in ERROR_PAGES.items() if f"| {status} | `{r}` |" not in text
    ] == []


def test_networks_and_ases_can_be_blocked(origin, tmp_path):
    (table := tmp_path / "table").write_text("127.0.10.0/24\t64500\n127.0.11.0/24\t64501\n")
    with Mbox(origin, {"block": "127.0.12.7"}, block="AS64500", asn_file=str(table)) as mbox:
        sources = "127.0.10.1", "127.0.11.1", "127.0.12.7", "127.0.12.8"
        assert [mbox.ask(SITE, "/robots.txt", source=s).status for s in sources] == [403, 200] * 2
