"""How well a site knows a sender."""

from enum import IntEnum


class Rank(IntEnum):
    """Under overload, a higher rank goes first, for as much as a visitor usually needs."""

    NEWCOMER = 0
    VISIT = 1  # A newcomer that has been served a page, and is still browsing.
    REGULAR = 2  # It was served while the site was calm.
    MEMBER = 3  # The origin has vouched for it.
    PREMIUM = 4  # It is in a tier that the site favours.

    def __str__(self) -> str:
        return self.name.lower()


class Standing:
    """What is known about a sender before its request is looked at."""

    def __init__(
        self, rank: Rank = Rank.NEWCOMER, since: float = 0, has_token: bool | None = None
    ) -> None:
        self.rank = rank
        #: When it became a regular or a member, by the monotonic clock. It is up to a second early.
        self.since = since
        #: Whether it has shown a token, at a site where it need not. Elsewhere this is None.
        self.has_token = has_token


UNKNOWN = Standing()
