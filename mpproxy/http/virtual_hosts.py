"""Translates between the names that visitors use and the one name that an origin knows. No I/O."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from mpproxy.auth.tokens import looks_like_token
from mpproxy.config.schema.site import Site
from mpproxy.config.values import USUAL_PORTS

_LONGEST_AUTHORITY = 261
_AUTHORITY = re.compile(r"([a-z0-9_.-]+?)\.?(?:(:[0-9]{1,5})|:?)")
# Wider than a token, so that a damaged one is replaced.
_TOKEN_LABEL = re.compile(r"[a-z0-9]{24,63}")
_URL = re.compile(
    rb"(?:(https?):)?//([\w.-]+?|\[[0-9a-f:.]+\])\.?(?::([0-9]{1,5}))?(?=[/?#]|\Z)", re.IGNORECASE
)


@dataclass(frozen=True, slots=True)
class HostMatch:
    """What a request's Host says."""

    number: int
    site: Site
    token: str  # Or empty.
    name: bytes  # As the visitor has it: with its token, or an alias.
    port: bytes  # With its colon, or empty.
    authority: bytes  # What the origin is told: the site's own name, and that port.
    cookie_domain: bytes  # For the origin's cookies that name none. Empty leaves them alone.


class VirtualHosts:
    def __init__(self, sites: Mapping[int, Site]) -> None:
        self._sites = {
            name: (number, site)
            for number, site in sites.items()
            for name in (site.host, *site.aliases)
        }
        self._resolve = lru_cache(4096)(self._parse)

    def match(self, authority: str) -> HostMatch | None:
        """None for a name that is not ours."""
        return self._resolve(authority) if len(authority) <= _LONGEST_AUTHORITY else None

    def _parse(self, authority: str) -> HostMatch | None:
        if not authority.isascii() or not (match := _AUTHORITY.fullmatch(authority.lower())):
            return None
        token, name, port = "", match[1], (match[2] or "").encode()
        if not (found := self._sites.get(name)):
            token, _, rest = name.partition(".")
            if not (found := self._sites.get(rest)) or not _TOKEN_LABEL.fullmatch(token):
                return None
        number, site = found
        host, settings = site.host.encode(), site.redirect
        # A browser refuses a Domain of one label, or one that the page is not under.
        shares = settings.carrier == "host" and settings.share_cookies and "." in site.host
        domain = host if shares and f".{name}".endswith(f".{site.host}") else b""
        return HostMatch(number, site, token, name.encode(), port, host + port, domain)

    def site_of(self, url: bytes) -> HostMatch | None:
        """Which of our sites a URL is at."""
        vhost = self.match(match[2].decode()) if (match := _URL.match(url)) else None
        return vhost if vhost and (not vhost.token or looks_like_token(vhost.token)) else None

    def for_origin(self, url: bytes, vhost: HostMatch) -> bytes:
        """An Origin or a Referer, without its token and in agreement with Host."""
        there = self.site_of(url)
        if not there or not (there.token or there.number == vhost.number):
            return url
        match = _URL.match(url)
        assert match
        return url[: match.start(2)] + there.site.host.encode() + url[match.end(2) :]

    def for_client(self, url: bytes, vhost: HostMatch, scheme: bytes) -> bytes:
        """A Location, kept on the name that the visitor is using."""
        if not (match := _URL.match(url)):
            return url
        its_scheme, name = (match[1] or scheme).lower(), match[2].lower().decode().strip("[]")
        usual = USUAL_PORTS[its_scheme.decode()]
        port = int(match[3] or usual)
        site, rest = vhost.site, url[match.end() :]
        here = b"%b://%b%b%b" % (scheme, vhost.name, vhost.port, rest)
        if name != site.host and name not in site.aliases:
            is_origin = any((o.endpoint.host, o.endpoint.port) == (name, port) for o in site.origin)
            return here if is_origin else url
        if its_scheme == b"https" != scheme:  # The origin wants the visitor on HTTPS.
            return b"https://%b%b" % (vhost.name, url[match.end(2) :].removeprefix(b"."))
        ours = {usual, int(vhost.port[1:] or usual), *(o.endpoint.port for o in site.origin)}
        return here if port in ours else url  # On another port it is another service.
