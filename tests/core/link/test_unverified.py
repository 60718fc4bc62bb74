import pytest

from mpproxy.core.base.verdicts import Verdict
from mpproxy.core.link.unverified import TrafficClass
from tests.support.link import Path, UnverifiedSource

FORGED, NEWCOMER = (
    UnverifiedSource(TrafficClass.OTHER, None),
    UnverifiedSource(TrafficClass.OPEN, 1000),
)
VERIFIED = {(0, 1): 8, (0, 2): 8}


def settled(offered, **options):
    path = Path(10, **options)
    path.run(9, offered)
    return path, path.run(4, offered)


def test_beside_backlogged_senders_unverified_sources_have_their_floor_and_the_estimate_stays():
    path, got = settled(VERIFIED | {FORGED: 30})
    assert got[FORGED] == pytest.approx(0.5, rel=0.2)
    assert [got[sender] for sender in VERIFIED] == pytest.approx([4.75, 4.75], rel=0.07)
    assert path.estimate == pytest.approx(10, rel=0.1)


def test_unverified_sources_have_what_verified_senders_leave():
    _, got = settled({(0, 1): 2, FORGED: 30})
    assert got[0, 1] == pytest.approx(2, rel=0.03)
    assert got[FORGED] > 6


def test_with_no_attack_unverified_sources_lose_nothing():
    path, got = settled({FORGED: 5, UnverifiedSource(TrafficClass.OPEN, 1, payload=20): 0.5})
    assert sum(got.values()) == pytest.approx(5.5, rel=0.02)
    assert not path.ends.mbox.counts[Verdict.DROP_STRANGER]


@pytest.mark.parametrize(
    "flood",
    [
        {FORGED: 30},
        {UnverifiedSource(TrafficClass.OPENING, None, payload=0): 1.5},
        {UnverifiedSource(TrafficClass.OPEN, bucket): 1 for bucket in range(20)},
    ],
    ids=["forged", "syns", "bots"],
)
def test_a_newcomer_gets_through_a_flood_of_unverified_sources(flood):
    _, got = settled(flood | VERIFIED | {NEWCOMER: 0.015})
    assert got[NEWCOMER] == pytest.approx(0.015, rel=0.25)


def test_losses_of_unverified_sources_are_not_in_the_slr():
    path = Path(10, loss=1)
    path.ends.mbox.keepalives = lambda now: []
    path.run(5, {FORGED: 5})
    assert path.ends.policer.loss_table.slr == 0
    path.run(5, {(0, 1): 5})
    assert path.ends.policer.loss_table.slr == 1


def test_under_the_papers_profile_unverified_sources_are_best_effort_above_a_floor():
    path, got = settled({(0, 1): 12, FORGED: 5}, profile="paper")
    counts = path.ends.mbox.counts
    assert counts[Verdict.BEST_EFFORT] and counts[Verdict.DROP_STRANGER]
    assert got[FORGED] > 0.1
    assert got[FORGED] < 0.5  # The floor is at most 5% of the link.
    # The sender ignores loss, so this profile shrinks its window. It still gets far more.
    assert got[0, 1] > 2


def test_under_the_papers_profile_unverified_sources_get_only_what_a_verified_sender_leaves():
    _, got = settled({(0, 1): 8, FORGED: 5}, profile="paper")
    assert [got[0, 1], got[FORGED]] == pytest.approx([8, 2], abs=0.2)


def test_a_flood_of_small_packets_neither_lowers_nor_raises_the_estimate():
    path = Path(10)
    path.run(4, {(0, 1): 12})
    path.run(5, {(0, 1): 6, UnverifiedSource(TrafficClass.OTHER, None, payload=0): 5})
    assert path.estimate == pytest.approx(10, rel=0.3)
