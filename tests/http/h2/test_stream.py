"""The origin gets a request's body whole or not at all, however its frames are timed."""

from contextlib import ExitStack

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.h2_wire import DATA, END_STREAM, NO_TOKENS, H2Wire, frame, needs_http2
from tests.support.mbox import Mbox
from tests.support.wire import OK

pytestmark = needs_http2


@pytest.fixture(scope="module")
def module_mbox(module_origin):
    with Mbox(module_origin, NO_TOKENS | {"concurrency": {"min": 1000}}) as mbox:
        yield mbox


def begin_uploads(wire, count, sent_bytes, left_bytes):
    fields = [("content-length", str(sent_bytes + left_bytes))]
    streams = [wire.open("/", "POST", fields, ends=False) for _ in range(count)]
    for stream in streams:
        wire.upload(stream, bytes(sent_bytes), ends=False)
    wire.sync()
    return streams


def test_many_interleaved_uploads_are_not_taken_for_slow_ones(mbox):
    with H2Wire(mbox) as first, H2Wire(mbox) as second:
        uploads = {wire: begin_uploads(wire, 100, 5000, 10) for wire in (first, second)}
        for wire, streams in uploads.items():
            wire.send(b"".join(frame(DATA, END_STREAM, each, bytes(10)) for each in streams))
            assert {wire.answer(each).status for each in streams} == {200}


def test_the_origin_lacks_the_last_byte_until_the_stream_has_ended(mbox, origin):
    """Otherwise it would work on a request that admission takes for an upload, at no charge."""
    size, pieces = 100_000, []

    def answer(at_origin, _):
        while sum(pieces) < size and (piece := at_origin.file.read1()):
            pieces.append(len(piece))
        at_origin.send(OK)

    origin.answer = answer
    with H2Wire(mbox) as wire:
        (stream,) = begin_uploads(wire, 1, size, 0)
        wait_until(lambda: sum(pieces) >= size - 1, "the upload")
        assert sum(pieces) == size - 1
        assert wire.send(frame(DATA, END_STREAM, stream)).answer(stream).status == 200
    assert sum(pieces) == size


def test_bodies_beyond_the_memory_limit_time_out_and_none_is_passed_on_short(mbox, origin):
    """256 bodies fill the sender's allowance, and 128 more fill the cap on large buffers."""
    with ExitStack() as stack:
        *others, wire = (stack.enter_context(H2Wire(mbox, "127.0.2.1")) for _ in range(5))
        others[0].ask()  # A sender's first requests are not taken up in order.
        for other, count in zip(others[:3], (100, 100, 56), strict=True):
            begin_uploads(other, count, 65530, 1)
        first, second = begin_uploads(wire, 2, 5000, 1000)
        begin_uploads(others[3], 126, 5000, 1000)
        third, fourth = begin_uploads(wire, 2, 0, 9000)
        wire.send(frame(DATA, 0, third, bytes(5000)) + frame(DATA, END_STREAM, first, bytes(1000)))
        assert (wire.answer(first).status, len(origin.seen[-1].body)) == (200, 6000)
        assert wire.send(frame(DATA, 0, fourth, bytes(5000))).answer(second).status == 408
