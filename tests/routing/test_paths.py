import bz2
import io
import zipfile
from collections import Counter
from contextlib import suppress
from ipaddress import ip_address
from itertools import combinations

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mpproxy.routing.diversity import choose
from mpproxy.routing.files import BadTable
from mpproxy.routing.paths import open_paths
from tests.support.routes import as_path, attribute, record, table_dump

ROUTES = {
    "192.0.0.0/16": [[1, 2, 3], [4, 3]],
    "192.0.2.0/24": [[5, 5, 5, 70000]],
    "198.51.100.0/24": [[6], as_path([7, 8]) + attribute(5, (200).to_bytes(4))],
    "2001:db8::/32": [[9, 10]],
}
TRACES = """\
traceroute to example.test (192.0.2.9), 30 hops max, 60 byte packets
 1  _gateway (10.0.0.1)  0.3 ms  0.2 ms  0.2 ms
 2  * * *
 3  a.test (203.0.113.1) [AS64501]  1.0 ms 203.0.113.2 (203.0.113.2) [*]  1.1 ms *
 4  example.test (192.0.2.9)  2.0 ms !X  2.0 ms  2.0 ms
traceroute to 2001:db8:1::9 (2001:db8:1::9), 30 hops max, 80 byte packets
 1  2001:db8:ffff::1  0.4 ms  0.4 ms  0.4 ms
"""


def opened(folder, content, as_table=None):
    (path := folder / "paths").write_bytes(content)
    paths = open_paths(path)
    return lambda address: [str(hop) for hop in paths.to(ip_address(address), as_table)]


@pytest.mark.parametrize("dump", [table_dump(ROUTES), bz2.compress(table_dump(ROUTES, True))])
def test_a_dump_gives_the_route_that_bgp_would_choose(tmp_path, dump):
    to = opened(tmp_path, dump)
    assert to("192.0.3.1") == ["4", "3"]
    assert to("192.0.2.1") == ["5", "70000"]
    assert to("198.51.100.1") == ["7", "8"]
    assert to("2001:db8::1") == ["9", "10"]
    assert to("203.0.113.1") == []


def test_the_old_format_hides_large_as_numbers_in_another_attribute(tmp_path):
    attributes = as_path([1, 23456], "H") + as_path([70000], kind=17)
    body = bytes(4) + bytes([192, 0, 2, 0, 24]) + bytes(11) + len(attributes).to_bytes(2)
    assert opened(tmp_path, record(12, 1, body + attributes))("192.0.2.1") == ["1", "70000"]


@pytest.mark.parametrize(
    "content", [TRACES.encode(), TRACES.replace("\n", "\r\n").encode("utf-16")]
)
def test_a_trace_stands_for_its_neighbours(tmp_path, content):
    to = opened(tmp_path, content)
    assert to("192.0.2.200") == ["203.0.113.1", "203.0.113.2", "64501"]
    assert to("2001:db8:1:5::1") == ["2001:db8:ffff::1"]
    assert to("192.0.3.1") == []


@pytest.mark.parametrize("prefix", ["::/0", "::/8", "::ffff:0:0/96"])
def test_an_ipv6_route_leads_to_no_ipv4_address(tmp_path, prefix):
    to = opened(tmp_path, table_dump(ROUTES | {prefix: [[11]]}))
    assert (to("203.0.113.1"), to("192.0.3.1")) == ([], ["4", "3"])
    assert to("::1") == ["11"] * (prefix != "::ffff:0:0/96")


def test_every_dump_in_an_archive_is_read(tmp_path):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for number, (prefix, paths) in enumerate(ROUTES.items()):
            archive.writestr(f"{number}.mrt", table_dump({prefix: paths}))
    to = opened(tmp_path, buffer.getvalue())
    assert (to("192.0.3.1"), to("2001:db8::1")) == (["4", "3"], ["9", "10"])


@pytest.mark.parametrize(
    "end", ["", "\nconnect: Network is unreachable\n", "\n 1  * * *\n 2  *"], ids=ascii
)
def test_a_trace_that_failed_is_not_given_the_next_ones_hops(tmp_path, end):
    failed = f"traceroute to 2001:db8:7::7 (2001:db8:7::7), 4 hops max, 80 byte packets{end}"
    to = opened(tmp_path, (failed * 2 + TRACES).encode())
    assert to("2001:db8:7::7") == []
    assert to("192.0.2.9") == ["203.0.113.1", "203.0.113.2", "64501"]


def test_with_an_as_table_a_trace_stands_for_its_as(tmp_path):
    to = opened(tmp_path, TRACES.encode(), lambda a: {192: 64500, 203: 64502}.get(a.packed[0], 0))
    assert to("192.0.3.1") == ["203.0.113.1", "203.0.113.2", "64501", "64502"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table_dump(ROUTES)[:-3], "MRT record 5 is damaged or cut short"),
        (record(16, 4, bytes(20)), "not of updates"),
        (TRACES.encode() + b"192.0.2.0/24 64500\n", "line 8: cannot read"),
        (b"", "no trace"),
        (TRACES.replace("traceroute to 2001", "# 2001").encode(), "line 7: cannot read"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, content, message):
    with pytest.raises(BadTable, match=message):
        opened(tmp_path, content)


UNDAMAGED = [
    (table_dump(ROUTES), ["5", "70000"]),
    (TRACES.encode(), ["203.0.113.1", "203.0.113.2", "64501"]),
]


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(UNDAMAGED), st.integers(0, 300), st.binary())
def test_damage_raises_one_kind_of_error(tmp_path, undamaged, at, noise):
    """A damaged file may give another path or none, but raises nothing except `BadTable`."""
    content, hops = undamaged
    assert opened(tmp_path, content)("192.0.2.9") == hops
    with suppress(BadTable):
        to = opened(tmp_path, content[:at] + noise[:3] + content[at + 1 :])
        assert all(to("192.0.2.9"))


@given(st.lists(st.sets(st.integers(1, 9), min_size=1), min_size=4, max_size=7), st.integers(2, 3))
def test_no_other_set_overlaps_less(paths, count):
    def overlap(names):
        chosen = [paths[int(name)] for name in names]
        return len(set.intersection(*chosen)), sum(len(a & b) for a, b in combinations(chosen, 2))

    by_name = {str(number): tuple(path) for number, path in enumerate(paths)}
    least = min(map(overlap, combinations(by_name, count)))
    assert overlap(choose(by_name, count, b"sender")) == least


def test_among_many_mboxes_the_few_that_are_apart_are_found():
    paths = {f"m{number}": (1, 2 + number % 2, 100 + number) for number in range(60)}
    assert sorted(choose(paths | {"x": (5,), "y": (6,)}, 3, b"sender"))[1:] == ["x", "y"]


def test_senders_with_no_data_spread_evenly_and_stay_put():
    senders = [number.to_bytes(16) for number in range(1000)]
    before, after = (
        [choose(dict.fromkeys(names, ()), 2, sender) for sender in senders]
        for names in ("abcde", "dcba")
    )
    assert all(340 < n < 460 for n in Counter(name for each in before for name in each).values())
    assert all(one == other for one, other in zip(before, after, strict=True) if "e" not in one)
