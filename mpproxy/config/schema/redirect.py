"""The schema of a site's redirect, and of what is exempt from it."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import quote

from pydantic import Field, model_validator

from mpproxy.config.base import Section, default
from mpproxy.config.values import LOWER_CASE, Duration, IpNetwork, Many, parsed


def _parse_path(text: str) -> str:
    if not text.startswith("/") or re.search(r"[*?#]|/\.\.?(/|$)", text):
        raise ValueError(
            f'cannot read "{text}"; write "/feed.xml" for one path, or "/api/" for all under it'
        )
    return quote(text, safe="/%!$&'()+,;=:@")


def _parse_method(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z_-]*", text):
        raise ValueError(f'"{text}" is not a method; write one like POST, or a [list, of, them]')
    return text.upper()


class Exemption(Section):
    """A rule for requests that need no token. A request must match every setting that is given."""

    path: Many[Annotated[str, parsed(_parse_path)]] = Field(default_factory=list)
    """The request must be for one of these paths. A path that ends in `/` also covers everything
    under it."""
    method: Many[Annotated[str, parsed(_parse_method)]] = Field(default_factory=list)
    """The request must have one of these methods, like `POST`."""
    network: Many[IpNetwork] = Field(default_factory=list)
    """The client must be at one of these addresses or networks."""

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not (self.path or self.method or self.network):
            raise ValueError("this would exempt everything; give a path, a method or a network")
        return self


class RedirectSettings(Section):
    """How one site challenges clients with a redirect, and gives them tokens."""

    carrier: Annotated[Literal["host", "cookie"], LOWER_CASE] = "host"
    """The token travels in the host name or in a cookie. `host` needs wildcard DNS, and for HTTPS a
    wildcard certificate."""
    when: Annotated[Literal["always", "pressure"], LOWER_CASE] = "always"
    """This decides when clients need a token. `pressure` asks for one only while the site is under
    pressure, which lasts a minute longer than the overload."""
    lifetime: Duration = default("1d")
    """A token is valid for at least this long, and for at most a quarter longer."""
    exempt: Many[Exemption] = Field(default_factory=list)
    """A request needs no token if it matches every setting of one of these entries."""
    usual_exemptions: bool = True
    """If true, CORS preflights, protocol upgrades such as WebSocket, `/.well-known/` and
    `/robots.txt` need no token either."""
    share_cookies: bool = True
    """If true, and the carrier is `host`, the mbox adds a `Domain` to the origin's cookies, so that
    they survive when a new token changes the host name."""
