"""Values between processes: they arrive whole, and a bad one is never believed."""

import copy
import math
import pickle
from ipaddress import ip_address, ip_network

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpproxy.core.base.memory import UNPROTECTED, Process
from mpproxy.core.fleet.bottleneck_group import BottleneckReport, PeerReports
from mpproxy.core.fleet.fleet_allocator import MARK, SENDER, SiteSummary, Summary
from mpproxy.core.senders.blocklist import EVERY_SITE, Blocklist
from mpproxy.state.fleet_reports import FleetReports
from mpproxy.state.shared_blocklist import shared_blocklist
from mpproxy.state.shared_value import Codec, SharedValue, json_codec

BLOCKS = [
    (EVERY_SITE, ip_network("192.0.2.0/24")),
    ("a.example", ip_network("2001:db8::ffff/128")),
    ("a.example", 4_200_000_000),
    ("b.example", b"\xff" * 16),
]


def ends(value):
    """A writer and a reader with the same memory, as after a fork."""
    return value, copy.copy(value)


def publish_bytes(writer, data):
    writer._codec = Codec(bytes, bytes)
    writer.publish(data)


def test_a_blocklist_arrives_whole():
    writer, reader = ends(shared_blocklist(UNPROTECTED))
    writer.publish(Blocklist(BLOCKS))
    blocks = reader.read()
    assert blocks is reader.read() is not writer.read()
    assert blocks.targets(EVERY_SITE) == [BLOCKS[0][1]]
    assert blocks.targets("a.example") == [BLOCKS[1][1], BLOCKS[2][1]]
    assert blocks.has_address("a.example", ip_address("2001:db8::ffff"), 0)
    assert blocks.has_pseudonym("b.example", b"\xff" * 16)


@pytest.mark.parametrize(
    "data",
    [
        pickle.dumps(Blocklist()),
        b"[" * 100_000,
        b'[{"": [[5, 8, {"1": true}]]}, [], []]',
        b'[{"": [[4, 33, {"0": true}]]}, [], []]',
        b'[{"": [[4, 8, {"16777216": true}]]}, [], []]',
        b'[{"": [[6, 8, {"-1": true}]]}, [], []]',
        b'[{}, [["", 4294967296, 1]], []]',
    ],
    ids=["pickle", "depth", "version", "length", "address", "negative", "asn"],
)
def test_a_bad_value_leaves_the_last_one_in_force(data):
    writer, reader = ends(shared_blocklist(UNPROTECTED))
    writer.publish(Blocklist(BLOCKS))
    good = reader.read()
    publish_bytes(writer, data)
    assert reader.read() is good
    publish_bytes(writer, b'[{"": [[4, 8, {"16777215": true}]]}, [], []]')
    assert reader.read().targets(EVERY_SITE) == [ip_network("255.255.255.0/24")]


@given(st.integers(0, 2**64 - 1), st.integers(0, 2**64 - 1))
def test_no_size_or_version_takes_a_reader_out_of_bounds(size, version):
    value = SharedValue(UNPROTECTED, "test", Process.ADMIN, json_codec(list[int]), [7], 64)
    value._sizes[0] = value._sizes[1] = size
    value._latest[0] = version
    assert value.read() == [7]


def test_a_value_that_is_too_large_is_refused_and_changes_nothing():
    codec = json_codec(list[int])
    writer, reader = ends(SharedValue(UNPROTECTED, "test", Process.ADMIN, codec, [], 64))
    writer.publish([1])
    with pytest.raises(ValueError, match="too much"):
        writer.publish([1] * 64)
    assert reader.read() == [1]


@pytest.mark.parametrize(("capacity", "is_believed"), [(5.0, True), (math.nan, False), (-1, False)])
def test_the_engine_gets_only_sound_reports_from_the_fleet(capacity, is_believed):
    writer, reader = ends(FleetReports(UNPROTECTED).peers)
    senders = np.ones(2, SENDER)
    senders["demand"] = math.inf
    summary = Summary(capacity, True, 1, {"a.example": SiteSummary(senders, np.ones(2, MARK))})
    writer.publish(PeerReports(9.0, "a", {"b": [BottleneckReport(["link"], summary)]}))
    _, _, by_mbox = reader.read()
    assert bool(by_mbox) is is_believed
    if is_believed:
        assert (by_mbox["b"][0].summary.sites["a.example"].senders == senders).all()
