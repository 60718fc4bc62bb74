"""Detects a shared bottleneck: two mboxes behind one see correlated queueing delay and loss."""

import math
from typing import NamedTuple

import numpy as np

from mpproxy.core.base.units import MS
from mpproxy.core.senders.table import Floats

BIN_NS = 100 * MS  # A series has one delay for each interval of this length.
DELAY_BINS = 300  # Over fewer, the probing of two separate links is often in step by chance.
SLR_STEP = 10  # Bins for each point of the SLR series. An SLR batch takes a second or two.
SLR_POINTS = 60  # An SLR batch takes a second or two.

_BINS = SLR_STEP * SLR_POINTS
_LEAST_BINS = 40  # The fewest common bins from which delays are correlated.
_TRUSTED_BINS = 100  # With fewer common bins, the correlation is scaled down.
_LEAST_SPREAD_MS = 0.7  # If neither delay has this standard deviation, there is no signal.
# Residuals are clipped to this, so that one deep queue, as when an attack begins on every link at
# once, cannot decide the result.
_LARGEST_RESIDUAL_MS = (
    5.0  # So that one deep queue, as an attack begins everywhere, cannot decide it.
)
_TREND_BINS = 13  # The width of the moving average that is subtracted from the delays.
_LEAST_SLR_CHANGES = 15  # Each SLR series must change this many times to be correlated.


class Series(NamedTuple):
    """A link's recent queueing delays and SLRs, oldest first. NaN marks a missing value."""

    last_bin: int  # The Unix time of the last entry, divided by `BIN_NS`.
    delays_ms: Floats
    slrs: Floats


class Trace:
    """One mbox's recent measurements of one link, in a ring of time bins."""

    def __init__(self) -> None:
        self._bins = np.full(_BINS, -1, np.int64)
        self._values = np.zeros((2, _BINS), np.float32)

    def record(self, unix_ns: int, queue_ns: int, slr: float) -> None:
        """Records a measurement. Each bin keeps the one with the least queueing delay."""
        at = (number := unix_ns // BIN_NS) % _BINS
        if self._bins[at] != number or queue_ns / MS < self._values[0, at]:
            self._bins[at] = number
            self._values[:, at] = (queue_ns / MS, slr)

    def series(self, unix_ns: int) -> Series:
        """Returns the series that ends at this time."""
        numbers = np.arange((last := unix_ns // BIN_NS) - _BINS + 1, last + 1)
        places = numbers % _BINS
        delays, slrs = np.where(self._bins[places] == numbers, self._values[:, places], np.nan)
        return Series(
            last, delays[-DELAY_BINS:], np.fmax.reduce(slrs.reshape(-1, SLR_STEP), axis=1)
        )


def correlation(ours: Series, theirs: Series) -> float | None:
    """Returns the correlation of two series, from -1 to 1, or None if there is too little signal.

    Delay is used where possible. One attack gives the SLRs of separate links a common trend, so
    SLRs are used only when the delays give no result, as at a bottleneck with a very small buffer.
    """
    lead = theirs.last_bin - ours.last_bin
    by_delay = delay_correlation(*_aligned(ours.delays_ms, theirs.delays_ms, lead))
    if by_delay is not None:
        return by_delay
    return slr_correlation(*_aligned(ours.slrs, theirs.slrs, round(lead / SLR_STEP)))


def delay_correlation(one: Floats, other: Floats) -> float | None:
    """Returns the Pearson correlation of detrended delays, or None. Short series score less."""
    if len(one) < _LEAST_BINS:
        return None
    residuals = []
    for delays in (one, other):
        window = np.ones(_TREND_BINS)
        known = np.maximum(np.convolve(~np.isnan(delays), window, "same"), 1)
        residuals.append(delays - np.convolve(np.nan_to_num(delays), window, "same") / known)
    one, other = (
        np.clip(r, -_LARGEST_RESIDUAL_MS, _LARGEST_RESIDUAL_MS) for r in _common(*residuals)
    )
    if len(one) < _LEAST_BINS or max(one.std(), other.std()) < _LEAST_SPREAD_MS:
        return None
    return _pearson(one, other) * math.sqrt(min(len(one) / _TRUSTED_BINS, 1))


def slr_correlation(one: Floats, other: Floats) -> float | None:
    """Returns the Pearson correlation of SLRs, as in the paper, or None if they seldom change.

    The default profile usually loses too little for this test.
    """
    one, other = _common(one, other)
    if min(np.count_nonzero(np.diff(slrs)) for slrs in (one, other)) < _LEAST_SLR_CHANGES:
        return None
    return _pearson(one, other)


def _aligned(ours: Floats, theirs: Floats, lead: int) -> tuple[Floats, Floats]:
    """Trims two series to the time that both cover. `theirs` ends `lead` entries later."""
    count = max(len(ours) - abs(lead), 0)
    return (
        (ours[len(ours) - count :], theirs[:count])
        if lead >= 0
        else (ours[:count], theirs[len(theirs) - count :])
    )


def _common(one: Floats, other: Floats) -> tuple[Floats, Floats]:
    """Keeps the entries that are known in both series."""
    known = ~np.isnan(one + other)
    return one[known], other[known]


def _pearson(one: Floats, other: Floats) -> float:
    spread = float(one.std() * other.std())
    return float(((one - one.mean()) * (other - other.mean())).mean()) / spread if spread else 0
