"""Each way of abusing HTTP/2 meets its limit, and what a browser does meets none."""

import itertools

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.h2_wire import (
    ACK,
    CALM,
    CONTINUATION,
    DATA,
    END_HEADERS,
    END_STREAM,
    HEADERS,
    NO_TOKENS,
    PADDED,
    PING,
    PRIORITY,
    PROTOCOL_ERROR,
    REFUSED_STREAM,
    SETTINGS,
    WINDOW_UPDATE,
    H2Wire,
    cancel,
    frame,
    head_frames,
    hold_answers,
    needs_http2,
    outcomes,
    wait_for_outcome,
)
from tests.support.mbox import Mbox, memory_mb
from tests.support.wire import response

pytestmark = needs_http2
_addresses = (f"127.0.1.{number}" for number in itertools.count(1))


@pytest.fixture(scope="module")
def module_mbox(module_origin):
    site = NO_TOKENS | {"concurrency": {"min": 1000}}
    with Mbox(module_origin, site, log={"every_request": True}) as mbox:
        yield mbox


@pytest.fixture
def client():
    return next(_addresses)


def literal(name, value, is_indexed=False):
    """One field in HPACK, for a name under 127 bytes and a value of 255 to 16,510."""
    rest = len(value) - 127
    size = bytes([127, 128 | rest & 127, rest >> 7])
    return bytes([64 * is_indexed, len(name)]) + name + size + value


def bomb(wire, repeats):
    """A head that names one large entry of the table again and again."""
    wire.last_id += 2
    block = b"\x82\x86\x84\x01\x01a" + literal(b"a", b"a" * 4000, True) + b"\xbe" * repeats
    return head_frames(wire.last_id, block)


def bomb_in_trailers(wire):
    wire.last_id += 2
    head = head_frames(wire.last_id, b"\x83\x86\x84\x01\x01a", ends=False)
    return head + head_frames(wire.last_id, literal(b"a", b"a" * 4000, True) + b"\xbe" * 70)


def many(make, count=3000):
    return lambda wire: b"".join(make(wire) for _ in range(count))


def on_a_stream(*frames):
    return lambda wire: wire.head("/", "POST", ends=False) + b"".join(frames) * 3000


ONE = (1).to_bytes(4)
BEGUN = frame(HEADERS, END_STREAM, 1, b"\x82")
FLOODS = {
    "rapid reset": ("reset_flood", many(lambda w: w.head() + cancel(w.last_id))),
    "malformed heads": ("reset_flood", many(lambda w: w.head(fields=[("A", "1")]))),
    "data beyond its length": (
        "reset_flood",
        many(
            lambda w: (
                w.head("/", "POST", [("content-length", "0")], ends=False)
                + frame(DATA, 0, w.last_id, b"a")
            )
        ),
    ),
    "pings": ("frame_flood", many(lambda _: frame(PING, payload=bytes(8)))),
    "ping answers": ("frame_flood", many(lambda _: frame(PING, ACK, payload=bytes(8)))),
    "settings": ("frame_flood", many(lambda _: frame(SETTINGS))),
    "unknown frames": ("frame_flood", many(lambda _: frame(0x77))),
    "window updates": ("frame_flood", many(lambda _: frame(WINDOW_UPDATE, payload=ONE))),
    "priorities": ("frame_flood", on_a_stream(frame(PRIORITY, 0, 3, bytes(5)))),
    "empty data": ("frame_flood", on_a_stream(frame(DATA, 0, 1))),
    "only padding": ("frame_flood", on_a_stream(frame(DATA, PADDED, 1, b"\xff" + bytes(255)))),
    "resets of a closed stream": ("frame_flood", on_a_stream(cancel(1))),
    "empty continuations": ("header_flood", lambda _: BEGUN + frame(CONTINUATION, 0, 1) * 20),
    "full continuations": (
        "header_flood",
        lambda _: BEGUN + frame(CONTINUATION, 0, 1, literal(b"a", b"a" * 16000)) * 30,
    ),
    "a large bomb": ("header_flood", lambda w: bomb(w, 10_000)),
    "small bombs": ("header_flood", many(lambda w: bomb(w, 70), 200)),
    "bombs in trailers": ("header_flood", many(bomb_in_trailers, 200)),
}


@pytest.mark.parametrize("name", FLOODS)
def test_a_flood_ends_its_connection_with_an_outcome(mbox, origin, client, name):
    outcome, make = FLOODS[name]
    with H2Wire(mbox, client) as wire:
        wire.sync()
        assert wire.send(make(wire)).until_closed() == CALM
    wait_for_outcome(mbox, client, outcome)


def test_a_head_that_hpack_has_blown_up_gets_431_though_it_is_under_the_size_limit(mbox):
    with H2Wire(mbox) as wire:
        assert wire.send(bomb(wire, 10)).answer(1).status == 431


def test_a_broken_header_block_ends_the_connection(mbox, client):
    with H2Wire(mbox, client) as wire:
        assert wire.send(frame(HEADERS, END_HEADERS, 1, b"\x80")).until_closed()
    wait_for_outcome(mbox, client, "bad_request")


def test_a_window_that_opens_a_byte_at_a_time_is_a_flood(mbox, origin, client):
    origin.answer = response(body=bytes(10_000))
    with H2Wire(mbox, client, window=1) as wire:
        answer = wire.answers[wire.open()]
        while not wire.is_closed:
            size = len(answer.body)
            wire.send(frame(WINDOW_UPDATE, 0, 1, ONE))
            wire.until(lambda size=size: wire.is_closed or len(answer.body) > size)
    assert len(answer.body) < 2000
    wait_for_outcome(mbox, client, "frame_flood")


def test_a_client_may_acknowledge_each_piece_of_a_long_download(mbox, origin):
    origin.answer = response(body=bytes(4 << 20))
    update = frame(WINDOW_UPDATE, payload=ONE) + frame(WINDOW_UPDATE, 0, 1, ONE)
    with H2Wire(mbox) as wire:
        assert wire.ask().has_ended
        wire.send(update * 1024).sync()


def test_more_streams_than_were_announced_are_not_served(mbox):
    with H2Wire(mbox, window=0) as wire:
        wire.send(b"".join(wire.head(authority="other.test") for _ in range(129)))
        assert wire.answer(257).reset == REFUSED_STREAM  # It had not seen our SETTINGS.
        wire.open()
        assert wire.until_closed() == PROTOCOL_ERROR


def test_a_reset_stream_keeps_its_place_until_the_origin_has_answered(mbox, origin, client):
    def count(target):
        return sum(seen.target == target for seen in origin.seen)

    may_answer = hold_answers(origin)
    with H2Wire(mbox, client) as wire:
        first = [wire.open("/first") for _ in range(128)]
        wait_until(lambda: count("/first") == 128, "the first page")
        wire.send(b"".join(map(cancel, first)))
        second = [wire.open("/second") for _ in range(100)]
        wire.sync()
        with H2Wire(mbox) as other:
            other.open("/other")
            wait_until(lambda: count("/other"), "another client's request")
            assert not count("/second")
            assert not outcomes(mbox, client)
            may_answer.set()
        assert {wire.answer(stream).status for stream in second} == {200}
    wait_until(lambda: outcomes(mbox, client).count("cut_short") == 128, "their outcomes")


def test_a_browser_may_leave_page_after_page(mbox):
    with H2Wire(mbox) as wire:
        for _ in range(8):
            wire.send(b"".join(wire.head() + cancel(wire.last_id) for _ in range(100)))
            streams = [wire.open(authority="other.test") for _ in range(60)]
            assert {wire.answer(stream).status for stream in streams} == {421}
        assert not wire.goaways


def test_streams_that_never_read_hold_little_memory(mbox, origin, client):
    origin.answer = response(body=bytes(1 << 20))
    (worker,) = mbox.workers()
    before_mb = memory_mb(worker)
    with H2Wire(mbox, client, window=0) as wire:
        streams = [wire.open() for _ in range(128)]
        wire.until(lambda: all(wire.answers[stream].heads for stream in streams))
        wire.sync()
        assert memory_mb(worker) - before_mb < 40
