"""What an mbox takes for a human pace when it has started in a flood, and has seen no calm."""

import numpy as np
import pytest

from mpproxy.core.requests.habits import HabitLearner, Habits
from mpproxy.core.senders.ranks import Rank
from mpproxy.core.senders.table import SenderTable

STARTED_AT, CAPACITY = 1000, 8


def guess(since, asked_s):
    """Ten regulars have each lately asked for this much in pages, and as much in assets."""
    table, senders = SenderTable(10, 1, b"salt"), np.arange(1, 11)
    table.ranks[senders] = Rank.REGULAR
    table.visits["since"][senders], table.visits["page_s"][senders] = since, 0.05
    table.usage["pages"][senders] = table.usage["assets"][senders] = asked_s
    HabitLearner(table, habits := Habits(), STARTED_AT).tick(senders, False, CAPACITY)
    return habits


def test_only_regulars_from_before_the_start_set_the_pace():
    assert guess(STARTED_AT - 60, 1).pages_s == pytest.approx(1.5)
    assert guess(STARTED_AT - 0.99, 1).pages_s == pytest.approx(4 * 0.05)


def test_bots_that_are_old_regulars_cannot_raise_the_pace_by_asking_for_more():
    heavy, heavier = guess(STARTED_AT - 60, 10), guess(STARTED_AT - 60, 100)
    assert (heavy.pages_s, heavy.assets_s) == (heavier.pages_s, heavier.assets_s)
    assert max(heavy.earlier_pages_s, heavy.assets_s) < CAPACITY
