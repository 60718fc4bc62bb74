"""The schema of a match: the one way to say which requests a rule is for."""

import re
from typing import Annotated, NamedTuple, Self
from urllib.parse import quote

from pydantic import Field, model_validator

from mpproxy.config.base import Findings, Section, default
from mpproxy.config.network_files import NetworkFileSetting
from mpproxy.config.network_lists import Networks
from mpproxy.config.schema.headers import HeaderName, HeaderValue
from mpproxy.config.values import Many, Some, parse_asn, parse_host, parsed


class Crawler(NamedTuple):
    """How to know one kind of crawler."""

    agent: str  # Text in its User-Agent, in lower case. Only such a request causes a lookup.
    domains: tuple[str, ...]  # Its addresses' reverse DNS names are under one of these.


# Google's other domains are left out, since their machines also fetch for anyone who asks.
CRAWLERS = {
    "googlebot": Crawler("google", ("googlebot.com",)),
    "bingbot": Crawler("bing", ("search.msn.com",)),
    "applebot": Crawler("applebot", ("applebot.apple.com",)),
    "yandexbot": Crawler("yandex", ("yandex.com", "yandex.net", "yandex.ru")),
    "baiduspider": Crawler("baiduspider", ("crawl.baidu.com", "crawl.baidu.jp")),
}


def _parse_path(text: str) -> str:
    if not text.startswith(("/", "*")) or re.search(r"[?#]|/\.\.?(/|$)", text):
        raise ValueError(
            f'cannot read "{text}"; write "/feed.xml" for one path, "/api/" for all under it, or '
            'a pattern like "*.css"'
        )
    return quote(text, safe="/%!$&'()*+,;=:@")


def _parse_method(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z_-]*", text):
        raise ValueError(f'"{text}" is not a method; write one like POST, or a [list, of, them]')
    return text.upper()


def _parse_crawler(text: str) -> str:
    if text.lower() in CRAWLERS:
        return text.lower()
    if "." not in (domain := text.removeprefix("*").strip(".")):
        raise ValueError(
            f'"{text}" is not known; write {", ".join(CRAWLERS)}, or the domain that its reverse '
            'DNS names are under, like "crawl.example.net"'
        )
    return parse_host(domain)


class Match(Section):
    """Some requests. A request must meet every setting that is given, by any one of its values."""

    path: Many[Annotated[str, parsed(_parse_path)]] = Field(default_factory=list)
    """The request is for one of these paths. A path that ends in `/` or `*` also covers everything
    under it. Elsewhere `*` stands for text within one segment, and `**` for any segments.
    `"*.css"` matches in every folder."""
    method: Many[Annotated[str, parsed(_parse_method)]] = Field(default_factory=list)
    """The request has one of these methods, like `POST`."""
    header: dict[HeaderName, Some[HeaderValue]] = Field(default_factory=dict)
    """The request has each of these headers, with one of the values that are listed for it. A `*`
    stands for any text, and capitals count. `Host` is matched without its port."""
    network: Networks = default([])
    """The client is at one of these addresses or networks, or at one from `network_file`."""
    network_file: Many[NetworkFileSetting] = Field(default_factory=list)
    """These files list more networks, as plain text or as JSON. They are read again when they
    change. `ranges.json#NAME` takes only one service's or one region's networks."""
    asn: Many[Annotated[int, parsed(parse_asn)]] = Field(default_factory=list)
    """The client is in one of these ASes, like `AS64500`."""
    crawler: Many[Annotated[str, parsed(_parse_crawler)]] = Field(default_factory=list)
    """Reverse and forward DNS have shown the client to be one of these crawlers. Write `googlebot`,
    `bingbot`, `applebot`, `yandexbot`, `baiduspider`, or a domain."""

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not (self.names_addresses or self.names_requests):
            raise ValueError("this would match everything; give a path, a method or a network")
        return self

    @property
    def names_addresses(self) -> bool:
        return bool(self.network or self.network_file or self.asn)

    @property
    def names_requests(self) -> bool:
        """If not, the match can be decided from a packet's address."""
        return bool(self.path or self.method or self.header or self.crawler)

    @property
    def crawlers(self) -> list[Crawler]:
        return [CRAWLERS.get(name) or Crawler("", (name,)) for name in self.crawler]

    def conflicts_as_privilege(self) -> Findings:
        """Yields what is wrong with this match as the condition for a favour."""
        for name, values in self.header.items():
            if any(not value or "${" in value for value in values):
                yield (
                    ("header", name),
                    "anyone can send this value; write the secret, or set its variable",
                )
        names = {name.lower() for name in self.header}
        if names == {"user-agent"} and not (self.names_addresses or self.crawler):
            remedy = "add crawler, network, network_file or asn, or a header with a secret"
            yield ("header",), f"anyone can send any User-Agent; {remedy}"
