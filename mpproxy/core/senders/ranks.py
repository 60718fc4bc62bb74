"""How well a site knows a sender."""

from enum import IntEnum
from typing import NamedTuple


class Rank(IntEnum):
    """Under overload, a higher rank goes first, for as much as a visitor usually needs."""

    NEWCOMER = 0
    VISIT = 1  # A newcomer that has been served a page, and is still browsing.
    REGULAR = 2  # It was served while the site was calm.
    MEMBER = 3  # The origin has vouched for it.
    PREMIUM = 4  # It is in a tier that the site favours.

    def __str__(self) -> str:
        return self.name.lower()


class Standing(NamedTuple):
    """What is known about a sender before its request is looked at."""

    rank: Rank = Rank.NEWCOMER
    #: When it became a regular or a member, by the monotonic clock. It is up to a second early.
    since: float = 0
    #: Whether it has shown a token, at a site where it need not. Elsewhere this is None.
    has_token: bool | None = None


UNKNOWN = Standing()
