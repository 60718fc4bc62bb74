"""The schema of a site's redirect, and of what is exempt from it."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from mpproxy.config.base import Section, default
from mpproxy.config.schema.match import Match
from mpproxy.config.values import LOWER_CASE, Duration, Many


class RedirectSettings(Section):
    """How one site challenges clients with a redirect, and gives them tokens."""

    carrier: Annotated[Literal["host", "cookie"], LOWER_CASE] = "host"
    """The token travels in the host name or in a cookie. `host` needs wildcard DNS, and for HTTPS a
    wildcard certificate. With `when: auto`, or at a site with a wildcard name, the default is
    `cookie`."""
    when: Annotated[Literal["always", "pressure", "auto"], LOWER_CASE] = "always"
    """This decides when clients need a token. With `auto` they never do: a token is only a priority
    during an overload, and only browsers are then redirected to get one. `pressure` asks everyone
    for one while the site is under pressure, which lasts a minute longer than its cause."""
    lifetime: Duration = default("1d")
    """A token is valid for at least this long, and for at most a quarter longer."""
    exempt: Many[Match] = Field(default_factory=list)
    """A request needs no token if it meets one of these matches."""
    usual_exemptions: bool = True
    """If true, CORS preflights, protocol upgrades such as WebSocket, `/.well-known/` and
    `/robots.txt` need no token either."""
    share_cookies: bool = True
    """If true, and the carrier is `host`, the mbox adds a `Domain` to the origin's cookies, so that
    they survive when a new token changes the host name."""

    @model_validator(mode="before")
    @classmethod
    def _auto_implies_the_cookie(cls, settings: Any) -> Any:
        if isinstance(settings, str) and settings.lower() in ("auto", "pressure", "always"):
            raise ValueError(f"it is a section; write redirect: {{when: {settings.lower()}}}")
        is_auto = isinstance(settings, dict) and str(settings.get("when")).lower() == "auto"
        return {"carrier": "cookie"} | settings if is_auto else settings
