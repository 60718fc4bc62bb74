"""Learns how much of the origin's time a site's visitors usually need, for pages and for assets."""

import ctypes as c
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from mpproxy.core.senders.ranks import Rank
from mpproxy.core.senders.table import Floats, Indices, SenderTable

_USUAL = 0.75  # The quantile of senders that counts as usual.
# A flood may come early and outnumber the visitors, so this many of the oldest are asked as well.
_SENIORS, _FEWEST_SENIORS = 24, 8
_SAMPLES = 240  # The habits are the medians of this many samples, so one odd moment does not count.
#: Amounts decay over 8 s. So this many pages is one every 2.3 s for good, or all at once.
LEAST_PAGES = 4
_PACE_MARGIN, _ASSETS_MARGIN, _PRICE_MARGIN = 1.5, 3, 2
_MOST_ASSETS = 128  # Few pages have more.
_LEAST_ASSETS_S, _LEAST_PRICE_S = 0.5, 0.02
# With nothing learned, assets may take this long of the whole origin, and old regulars' pages too.
_GUESS_S = 0.25


class Habits(c.Structure):
    """What a rank's precedence covers. The amounts are seconds, which decay as `UsageRow`'s do."""

    __slots__ = ()
    _fields_ = (
        ("pages_s", c.c_double),  # The most that people usually ask for in pages.
        ("earlier_pages_s", c.c_double),  # The same, for those known from before `started_at`.
        ("started_at", c.c_double),
        ("assets_s", c.c_double),  # The same, in assets.
        ("asset_price_s", c.c_double),  # A request with a higher price is no asset.
        ("has_assets", c.c_bool),  # People here load assets, so a visit begins only with one.
    )


class _Sample(NamedTuple):
    """What one group of senders has lately asked for."""

    pages_s: float
    assets_s: float
    page_price_s: float
    asset_price_s: float


class HabitLearner:
    """Samples the active senders while the site is calm, and publishes the habits."""

    def __init__(self, table: SenderTable, habits: Habits, now: float) -> None:
        self._table = table
        self._habits = habits
        self._samples: deque[_Sample] = deque(maxlen=_SAMPLES)
        self._unconfirmed: _Sample | None = None
        habits.started_at = now
        habits.asset_price_s = math.inf

    def tick(self, active: Indices, is_calm: bool, capacity: float) -> None:
        """`active` has the rows of the senders that were seen in the last few seconds."""
        active = active[self._table.visits["page_s"][active] > 0]
        seniors = self._seniors(active)
        # A flood is noticed a moment after it begins, so a sample waits for the next to be calm.
        if is_calm and self._unconfirmed:
            self._samples.append(self._unconfirmed)
        self._unconfirmed = None
        if is_calm and len(active):
            groups = (active, seniors) if len(seniors) >= _FEWEST_SENIORS else (active,)
            self._unconfirmed = _Sample(*np.max([self._sample(each) for each in groups], axis=0))
        if self._samples:
            self._publish(_Sample(*np.median(self._samples, axis=0)), capacity)
        else:
            self._guess(active, seniors, capacity)

    def _seniors(self, active: Indices) -> Indices:
        known = active[self._table.ranks[active] >= Rank.REGULAR]
        if len(known) <= _SENIORS:
            return known
        return known[np.argpartition(self._table.visits["since"][known], _SENIORS)[:_SENIORS]]

    def _sample(self, senders: Indices) -> _Sample:
        """A row's amounts stand as of its latest request, which is about their peak."""
        usage, visits = self._table.usage[senders], self._table.visits[senders]
        amounts = usage["pages"], usage["assets"]
        return _Sample(*map(_usual, (*amounts, visits["page_s"], visits["asset_s"])))

    def _publish(self, usual: _Sample, capacity: float) -> None:
        habits = self._habits
        habits.pages_s = max(_PACE_MARGIN * usual.pages_s, LEAST_PAGES * usual.page_price_s)
        habits.earlier_pages_s = habits.pages_s
        habits.has_assets = usual.assets_s > 0
        habits.asset_price_s = max(_PRICE_MARGIN * usual.asset_price_s, _LEAST_PRICE_S)
        largest_s = min(_MOST_ASSETS * usual.asset_price_s or math.inf, _GUESS_S * capacity)
        habits.assets_s = max(_ASSETS_MARGIN * usual.assets_s, largest_s, _LEAST_ASSETS_S)

    def _guess(self, active: Indices, seniors: Indices, capacity: float) -> None:
        """The mbox has started in a flood, so only those whom it knew before can be believed."""
        habits, visits = self._habits, self._table.visits
        seniors = seniors[visits["since"][seniors] < habits.started_at - 1]
        usual, guess_s = self._sample(seniors), _GUESS_S * capacity
        # Those may be bots too. With no bound, the more they were served the more they would get.
        pages_s, assets_s = min(usual.pages_s, guess_s), min(usual.assets_s, guess_s)
        self._publish(usual._replace(pages_s=pages_s, assets_s=assets_s), capacity)
        habits.earlier_pages_s = max(habits.pages_s, guess_s)
        habits.assets_s = max(habits.assets_s, guess_s)
        if not len(seniors):
            # A flood gains by costly pages, so the cheapest are the likeliest to be visitors'.
            prices_s = visits["page_s"][active]
            habits.pages_s = LEAST_PAGES * _usual(prices_s, 0.1)
            habits.asset_price_s = max(_usual(prices_s, 0.1), _LEAST_PRICE_S)
            habits.has_assets = bool(self._table.usage["assets"][active].any())


def _usual(amounts: Floats, quantile: float = _USUAL) -> float:
    if not len(amounts):
        return 0
    place = int(quantile * len(amounts))
    return max(float(np.partition(amounts, place)[place]), 0)
