"""`mpproxy plan`, on topologies that can be worked out by hand."""

import bz2
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpproxy.routing.files import BadTable
from mpproxy.routing.relationships import read_topology
from mpproxy.routing.rerouting import hops_to
from tests.support.files import mpproxy

#   1 ---- 2      1 and 2 are peers, and so are the cloud, 9, and 3.
#  / \      \
# 3   9      4
# |          |
# 5          6
SMALL = "# source: a test\n1|2|0|bgp\n1|3|-1\n1|9|-1\n2|4|-1\n3|5|-1\n4|6|-1\n9|3|0\n"


def plan(folder, content, *options):
    (path := folder / "as-rel").write_bytes(content)
    return mpproxy("plan", "--as-rel", path, "--cloud", "AS9", "--json", *options)


def hops(folder, text, destination):
    (path := folder / "as-rel").write_text(text)
    asns = (topology := read_topology(path)).asns.tolist()
    found = hops_to(topology, asns.index(destination)).tolist()
    return {asn: count for asn, count in zip(asns, found, strict=True) if count > 0}


def test_one_victims_cost(tmp_path):
    # To 5 directly, from 1, 2, 3, 4 and 6: 2, 3, 1, 4, 5. By the cloud: 3, 4, 3, 5, 6.
    done = plan(tmp_path, bz2.compress(SMALL.encode()), "--victim", "5")
    figures = json.loads(done.stdout)
    assert (figures["mean_extra_hops"], figures["pairs"]) == (1.2, 5)
    assert (figures["fraction_shorter"], figures["fraction_equal"]) == (0, 0)


def test_a_cloud_with_many_peers_can_shorten_the_way(tmp_path):
    # To 5 directly as above. By the cloud: 2, 3, 2, 4, 2.
    figures = json.loads(plan(tmp_path, f"{SMALL}9|5|0\n9|6|0\n".encode(), "--victim", "5").stdout)
    assert [
        figures[name] for name in ("mean_extra_hops", "fraction_shorter", "fraction_equal")
    ] == [-0.4, 0.2, 0.6]


def test_stubs_and_transit_ases_weigh_the_same(tmp_path):
    done = plan(tmp_path, SMALL.encode())
    figures = json.loads(done.stdout)
    both = figures["stub"]["mean_extra_hops"] + figures["transit"]["mean_extra_hops"]
    assert figures["mean_extra_hops"] == pytest.approx(both / 2, abs=1e-3)
    assert "6 of 6 victims" in done.stderr


def test_a_customers_long_route_beats_a_peers_short_one_and_no_route_has_a_valley(tmp_path):
    text = "1|2|-1\n2|3|-1\n3|4|-1\n1|4|0\n1|5|0\n5|6|0\n7|5|-1\n"
    assert hops(tmp_path, text, 4) == {1: 3, 2: 2, 3: 1, 5: 4}


@given(
    st.dictionaries(
        st.tuples(st.integers(1, 7), st.integers(1, 7)).filter(lambda p: p[0] < p[1]),
        st.sampled_from([-1, 0]),
        min_size=1,
    )
)
def test_the_hops_are_those_that_bgp_settles_on(tmp_path_factory, links):
    destination = max(map(max, links))
    # For each AS and neighbour, 0 if that is its customer, 1 if its peer, and 2 if its provider.
    ranks = {pair: 1 + kind for pair, kind in links.items()}
    ranks |= {(b, a): 2 - rank for (a, b), rank in ranks.items()}
    best = {}
    for _ in range(20):
        offers = [
            (rank, best[other][1] + 1, own)
            for (own, other), rank in ranks.items()
            if other in best and (rank == 2 or best[other][0] == 0)
        ]
        best = {own: (rank, length) for rank, length, own in sorted(offers, reverse=True)}
        best[destination] = 0, 0
    text = "".join(f"{a}|{b}|{kind}\n" for (a, b), kind in links.items())
    expected = {asn: length for asn, (_, length) in best.items() if length}
    assert hops(tmp_path_factory.getbasetemp(), text, destination) == expected


@pytest.mark.parametrize(("text", "said"), [("1|2|-1\n1|2|1\n", "line 2"), ("# a\n", "no links")])
def test_a_bad_file_is_explained(tmp_path, text, said):
    with pytest.raises(BadTable, match=said):
        hops(tmp_path, text, 1)


def test_an_unknown_as_is_named(tmp_path):
    assert "no AS77" in plan(tmp_path, SMALL.encode(), "--victim", "77").stderr
