"""The default profile's whole loop, against a drop-tail link on explicit time."""

import pytest

from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.base.verdicts import Verdict
from mpproxy.core.link import upload_pacing
from mpproxy.core.senders.ranks import Rank
from mpproxy.core.senders.table import Activity, Row
from tests.support.link import Path
from tests.support.tunnel import START, Ends

FLOOD = {(0, 0): 1.5} | {(0, bot): 6 for bot in range(1, 5)}


@pytest.mark.parametrize(
    "path", [{}, {"delay_ms": 0}, {"buffer_ms": 5}, {"buffer_ms": 1000}, {"loss": 0.02}], ids=str
)
def test_a_flood_gets_only_what_an_under_share_sender_leaves(path):
    path = Path(10, **path)
    path.run(6, FLOOD)
    got = path.run(4, FLOOD)
    assert got[0, 0] > 1.5 * 0.93
    assert got.total() > 9.2
    assert [got[0, bot] for bot in range(1, 5)] == pytest.approx([8.5 / 4] * 4, rel=0.12)


def test_the_estimate_follows_a_link_that_halves_and_doubles():
    path = Path(10)
    for path.mbit in (10, 5, 10, 20):
        path.run(7, FLOOD)
        assert path.estimate == pytest.approx(path.mbit, rel=0.15)


def test_with_no_attack_nothing_is_dropped_even_in_a_step_from_idle():
    path = Path(100)
    path.run(2, {(0, 1): 0.1})
    path.run(2, {(0, 1): 60, (0, 2): 20})
    assert set(path.ends.mbox.counts) == {Verdict.PRIVILEGED, Verdict.BEST_EFFORT}


def test_the_estimate_does_not_grow_while_the_link_is_idle():
    path = Path(10)
    path.run(5, FLOOD)
    path.run(60, {(0, 1): 0.5})
    assert 9 < path.estimate < 13


def test_a_longer_route_is_not_taken_for_a_queue():
    path = Path(10)
    path.run(5, FLOOD)
    path.delay_ms += 40
    path.run(5, FLOOD)
    assert path.run(3, FLOOD).total() > 9


def test_the_slr_recovers_from_total_loss():
    path = Path(10, loss=1)
    path.run(5, {(0, 1): 0.05})
    assert path.ends.policer.loss_table.slr == 1
    path.loss = 0
    path.run(5, {})
    assert path.ends.policer.loss_table.slr == 0


def test_a_member_gets_four_shares_of_the_link():
    path = Path(10)
    load = {(0, number): 8 for number in range(1, 6)}
    path.run(1, load)
    path.ends.policer.table.ranks[path.ends.index(1)] = Rank.MEMBER
    path.run(6, load)
    got = path.run(4, load)
    assert got[0, 1] / got[0, 2] == pytest.approx(4, rel=0.15)


def test_a_newcomer_has_the_current_share_at_once():
    path = Path(10)
    path.run(6, FLOOD)
    path.run(0.5, FLOOD | {(0, 9): 1.2})
    row = path.ends.row(9)
    assert (row.dropped_packets, row.received_packets > 40) == (0, True)


def test_a_flood_on_one_site_leaves_its_neighbour_half_of_the_link():
    path = Path(10, policies={0: "per_sender", 1: "per_sender"})
    load = FLOOD | {(1, 0): 8}
    path.run(6, load)
    assert path.run(4, load)[1, 0] == pytest.approx(5, rel=0.12)


def test_samples_are_spread_over_the_period():
    path = Path(10)
    path.run(8.05, FLOOD)
    issued = []
    for _ in range(3):
        path.run(0.95, FLOOD)
        issued.append(path.ends.row(1).issued)
    assert 25 < issued[0] < 65 < issued[1] < 105 < issued[2]


def test_tiny_packets_are_charged_a_minimum():
    ends = Ends()
    ends.send(1, START, size=0)
    assert ends.row(1).offered_bytes == 128


def test_pacing_gives_some_credit_and_then_one_share_to_all_of_a_senders_connections():
    row, activity = Row(share=100_000), Activity()
    turns = [upload_pacing.reserve(row, activity, 1_000_000, START) for _ in range(100)]
    assert turns[0][1] <= 0
    written_before_last = sum(count for count, _ in turns[:-1])
    assert turns[-1][1] == pytest.approx(written_before_last * SECOND / row.share - 100 * MS)


def test_cuts_from_a_flood_that_came_around_the_mbox_are_undone_once_it_is_shut_out():
    path = Path(10)
    path.run(6, FLOOD)
    path.mbit = 2
    path.run(0.8, FLOOD)
    assert path.estimate < 3
    path.mbit = 10
    path.ends.policer.undo_recent_cuts(path.now)
    assert path.estimate > 9
