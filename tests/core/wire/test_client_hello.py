from contextlib import suppress
from itertools import pairwise

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mpproxy.core.base.verdicts import Malformed
from mpproxy.core.wire.client_hello import HelloReassembler, server_name
from tests.support.packets import client_hello

NAME = "a" * 32 + ".victim.test"
HELLO = client_hello(NAME.upper())
NAME_END = HELLO.index(NAME.upper().encode()) + len(NAME)
FIRST = 2**32 - 100  # The sequence numbers wrap.


def pieces(data, cuts):
    edges = sorted({0, *(cut % len(data) for cut in cuts), len(data)})
    return [(start, data[start:end]) for start, end in pairwise(edges)]


@given(st.lists(st.integers(0), max_size=5), st.lists(st.integers(0), max_size=8), st.data())
def test_the_name_is_found_across_records_and_segments_in_any_order(records, cuts, data):
    stream = b"".join(
        HELLO[:3] + len(piece).to_bytes(2) + piece for _, piece in pieces(HELLO[5:], records)
    )
    segments = pieces(stream, cuts)
    reassembler = HelloReassembler()
    reassembler.expect("flow", FIRST)
    names = [
        reassembler.feed("flow", (FIRST + offset) % 2**32, piece)
        for offset, piece in data.draw(st.permutations(segments + segments[:2]))
    ]
    assert [name for name in names if name] == [NAME]
    assert not len(reassembler)


@pytest.mark.parametrize("stream", [b"GET / HTTP/1.1\r\n", client_hello(None)])
def test_a_flow_with_no_name_is_given_up_at_once(stream):
    reassembler = HelloReassembler()
    reassembler.expect("flow", 0)
    assert (reassembler.feed("flow", 0, stream), len(reassembler)) == (None, 0)


def test_unfinished_client_hellos_are_bounded_in_number_and_in_segments():
    reassembler = HelloReassembler()
    for flow in range(5000):
        reassembler.expect(flow, 0)
    assert len(reassembler) == 1024
    for _ in range(24):
        reassembler.feed(4999, 50, b"never the start")
    assert len(reassembler) == 1023


@given(st.integers(0, len(HELLO)), st.binary(max_size=4), st.integers(0, len(HELLO)))
@example(0, b"", len(HELLO))
@example(0, b"", NAME_END)
@example(0, b"", NAME_END - 1)
def test_any_bytes_give_a_name_or_nothing_or_are_refused(at, noise, end):
    """Damage raises nothing except `Malformed`, and damage after the name has no effect."""
    stream = (HELLO[:at] + noise + HELLO[at + len(noise) :])[:end]
    with suppress(Malformed):
        assert isinstance(server_name(stream), str | None)
    if HELLO.startswith(stream[:NAME_END]):
        assert server_name(stream) == (NAME if len(stream) >= NAME_END else None)
