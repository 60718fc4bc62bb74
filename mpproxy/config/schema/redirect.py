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
    path: Many[Annotated[str, parsed(_parse_path)]] = Field(default_factory=list)
    """Paths. One that ends in `/` covers all that is under it."""
    method: Many[Annotated[str, parsed(_parse_method)]] = Field(default_factory=list)
    """Methods, like `POST`."""
    network: Many[IpNetwork] = Field(default_factory=list)
    """Clients' addresses or networks."""

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not (self.path or self.method or self.network):
            raise ValueError("this would exempt everything; give a path, a method or a network")
        return self


class RedirectSettings(Section):
    carrier: Annotated[Literal["host", "cookie"], LOWER_CASE] = "host"
    """Where the token rides. `host` needs wildcard DNS, and for HTTPS a wildcard certificate."""
    when: Annotated[Literal["always", "pressure"], LOWER_CASE] = "always"
    """`pressure` asks for tokens only while the site is overloaded, and for a minute after."""
    lifetime: Duration = default("1d")
    """How long a token is good for, at least. It may last a quarter longer."""
    exempt: Many[Exemption] = Field(default_factory=list)
    """Requests that need no token. One must match every setting of some entry."""
    usual_exemptions: bool = True
    """Also exempts CORS preflights, upgrades, `/.well-known/` and `/robots.txt`."""
    share_cookies: bool = True
    """With the host carrier, gives the origin's cookies a `Domain`, so they outlive a token."""
