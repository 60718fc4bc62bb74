"""The schema of a site's members."""

import re
from typing import Annotated

from pydantic import Field

from mpproxy.config.base import Section, default
from mpproxy.config.schema.policy import TierName
from mpproxy.config.values import Duration, Many, parsed


def _parse_cookie_name(text: str) -> str:
    if not re.fullmatch(r"[\w!#$%&'*+.^`|~\[\]:-]+", text, re.ASCII) or not text.strip("*"):
        raise ValueError(
            f'"{text}" is not a cookie\'s name; write one like "sessionid" or "user_*"'
        )
    return text


class MemberSettings(Section):
    """How one site tells the mbox who has logged in."""

    cookie: Many[Annotated[str, parsed(_parse_cookie_name)]] = Field(default_factory=list)
    """A client is a member once the origin has set a cookie with one of these names for it. A `*`
    stands for any text, as in `"wordpress_logged_in_*"`. The `X-Mpproxy-Member` header needs no
    setting."""
    tier: TierName | None = None
    """Members are in this tier of `premium`."""
    lifetime: Duration = default("14d")
    """A member is forgotten this long after it was last served, if it has not logged out."""
