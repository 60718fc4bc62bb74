import itertools

import pytest

from mpproxy.core.base.keys import FilterKeys, TunnelKeys
from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.base.verdicts import Malformed
from mpproxy.core.tunnel.port_announcements import (
    ANNOUNCEMENT,
    RECEIPT,
    Announcement,
    AnnouncementReceiver,
    Pairs,
)
from mpproxy.core.tunnel.port_rotation import Phase, PortRotation, RotationState, Schedule
from tests.support.tunnel import SECRET, START

KEYS = FilterKeys(SECRET)
FILTERS = b"aaaa", b"bbbb"
STEP = 10 * MS


class World:
    """A CHM, its filters and an mbox. The last two hear each announcement a step late."""

    def __init__(self):
        self.now, self._numbers = START, itertools.count(2)
        self.open = dict.fromkeys(FILTERS, frozenset({1}))
        self.mbox, self.down, self.used = 1, set(), [1]
        self.start(RotationState(Phase.STEADY, Pairs(1, 1), START))

    def start(self, state):
        schedule = Schedule(FILTERS, every_ns=60 * SECOND, overlap_ns=10 * SECOND)
        self.rotation = PortRotation(KEYS, schedule, state, lambda: next(self._numbers))

    def run(self, seconds, thief=lambda: None):
        rotation = self.rotation
        for _ in range(int(seconds * SECOND / STEP)):
            self.now += STEP
            if (stolen := thief()) and stolen in self.open[FILTERS[0]]:
                rotation.suspect(KEYS.ports(stolen), self.now)
            rotation.tick(self.now, [KEYS.ports(self.mbox)])
            if rotation.should_announce(self.now):
                self._announce()
            if "mbox" not in self.down:  # Nothing that it sends is ever lost.
                assert all(self.mbox in numbers for numbers in self.open.values())
                assert KEYS.ports(self.mbox) in rotation.open

    def _announce(self):
        for point in set(FILTERS) - self.down:
            news = self.rotation.announcement(point, self.now)
            self.open[point] = frozenset(news.pairs)
            for ports in map(KEYS.ports, news.pairs):
                self.rotation.take_receipt(
                    news.encode(RECEIPT, KEYS.receipt), ports, b"chm!", self.now
                )
        if "mbox" not in self.down and (used := self.rotation.state.pairs.used) != self.mbox:
            self.mbox = used
            self.used.append(used)


def test_the_ports_move_on_schedule_with_an_overlap():
    world = World()
    world.run(65)
    assert (world.mbox, world.open[FILTERS[0]]) == (2, {1, 2})
    world.run(80)
    assert (world.used, world.open[FILTERS[0]]) == ([1, 2, 3], {3})


def test_a_filter_that_is_down_holds_the_move_up_and_is_named():
    world = World()
    world.down = {FILTERS[1]}
    world.run(200, thief=lambda: 1)
    assert (world.used, world.rotation.silent_filters(world.now)) == ([1], [FILTERS[1]])
    world.down = set()
    world.run(1)
    assert 1 not in world.open[FILTERS[0]]


@pytest.mark.parametrize(("down", "seconds"), [(set(), 0.15), ({"mbox"}, 0.65)])
def test_stolen_ports_close_as_soon_as_the_mboxes_have_left_them(down, seconds):
    world = World()
    world.down = down
    world.run(seconds, thief=lambda: 1)
    assert list(world.open.values()) == [{2}, {2}]


def test_a_few_bad_packets_move_nothing():
    world = World()
    world.run(30, thief=lambda: world.now % (300 * MS) == 0 and 1)
    assert world.used == [1]


def test_a_thief_who_sees_every_pair_causes_a_move_in_two_seconds_at_most():
    world = World()
    world.run(19, thief=lambda: world.mbox)
    assert len(world.used) == 11


@pytest.mark.parametrize("seconds", [59, 60.005, 60.015, 62])
def test_a_chm_that_restarts_at_any_point_carries_on(seconds):
    world = World()
    world.run(seconds)
    world.start(world.rotation.state)
    world.run(15)
    assert (world.used, world.open[FILTERS[1]]) == ([1, 2], {2})


def test_only_a_genuine_receipt_on_the_new_ports_counts():
    world = World()
    world.down = {FILTERS[1]}
    world.run(61)
    rotation, now = world.rotation, world.now
    news = rotation.announcement(FILTERS[1], now)
    with pytest.raises(Malformed):  # The announcement, sent back.
        echo = RECEIPT + news.encode(ANNOUNCEMENT, KEYS.announcement)[1:]
        rotation.take_receipt(echo, KEYS.ports(2), b"chm!", now)
    for receipt, number in ((news, 1), (news._replace(pairs=Pairs(1, 1)), 2), (news, 2)):
        assert rotation.state.phase is Phase.OPENING
        rotation.take_receipt(
            receipt.encode(RECEIPT, KEYS.receipt), KEYS.ports(number), b"chm!", now
        )
        rotation.tick(now, [])
    assert rotation.state.phase is Phase.CLOSING


@pytest.mark.parametrize("skew", [0, 86400 * SECOND, -900 * SECOND])
def test_a_follower_needs_no_common_clock_and_takes_no_replay(skew):
    def told(time_ns, number):
        return Announcement(time_ns + skew, Pairs(number, number), b"aaaa").encode(
            ANNOUNCEMENT, b"k"
        )

    follower = AnnouncementReceiver(b"k")
    assert follower.receive(told(START, 1), START).pairs.used == 1
    assert follower.receive(told(START + 1, 2), START).pairs.used == 2
    assert follower.receive(told(START, 1), START + SECOND) is None
    # The CHM's clock has been set back.
    assert follower.receive(told(START - 50 * SECOND, 3), START + 6 * SECOND).pairs.used == 3


def test_a_filters_key_gives_the_ports_and_steers_no_mbox():
    keys = TunnelKeys(SECRET)
    theirs = FilterKeys(keys.filter.key)
    assert theirs.ports(0) == keys.fixed_ports != theirs.ports(1)
    forged = Announcement(START, Pairs(), b"aaaa").encode(ANNOUNCEMENT, theirs.announcement)
    with pytest.raises(Malformed, match="wrong tag"):
        AnnouncementReceiver(keys.announcement).receive(forged, START)
