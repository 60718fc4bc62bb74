"""Estimates an origin's knee: the most requests that it can have in flight before they queue.

The estimate is a probability for each possible knee, updated by Bayes' rule as in a noisy binary
search. So a few requests give a rough answer, many give a sharp one, and no one request decides.
"""

import numpy as np

# The possible knees are 5% apart, from 1 to about 10,000.
_KNEES = np.unique(np.round(1.05 ** np.arange(190))).astype(int)
_LOGS = np.log(_KNEES + 0.5)
_WIDTHS = np.gradient(_LOGS)
# Where the knee may move to from each value. Most moves are within 15%, but any is possible.
_MOVES = _WIDTHS[:, None] / (np.abs(_LOGS[:, None] - _LOGS) + 0.15) ** 2
np.fill_diagonal(_MOVES, 0)
_MOVES /= _MOVES.sum(axis=0)
_ODDS = 3.0  # About a quarter of requests are late with no queue, and three quarters with one.


class Knee:
    """The probabilities of the possible knees. At first every order of magnitude is as likely."""

    def __init__(self) -> None:
        self._chances = _WIDTHS / _WIDTHS.sum()

    def vote(self, concurrency: int, weight: float) -> None:
        """Counts a request that met `concurrency`. Its weight is positive if it was late."""
        self._chances[: np.searchsorted(_KNEES, concurrency)] *= _ODDS**weight
        self._chances /= self._chances.sum()

    def forget(self, part: float) -> None:
        """Allows for a chance of `part` that the knee has moved."""
        self._chances += part * (_MOVES @ self._chances - self._chances)

    def quantile(self, part: float) -> int:
        return int(_KNEES[np.searchsorted(np.cumsum(self._chances), part)])
