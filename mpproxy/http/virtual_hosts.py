"""Translates between the names that visitors use and the one name that an origin knows. No I/O."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from mpproxy.auth.tokens import looks_like_token
from mpproxy.config.schema.site import Site
from mpproxy.config.values import USUAL_PORTS

_LONGEST_AUTHORITY = 261  # A longer Host is not parsed or cached.
_AUTHORITY = re.compile(r"([a-z0-9_.-]+?)\.?(?:(:[0-9]{1,5})|:?)")
# Matches more than valid tokens, so that a client with a damaged token is given a new one.
_TOKEN_LABEL = re.compile(r"[a-z0-9]{24,63}")
_URL = re.compile(
    rb"(?:(https?):)?//([\w.-]+?|\[[0-9a-f:.]+\])\.?(?::([0-9]{1,5}))?(?=[/?#]|\Z)", re.IGNORECASE
)


@dataclass(frozen=True, slots=True)
class HostMatch:
    """A request's Host, resolved to a site."""

    number: int  # The site's number.
    site: Site
    token: str  # The host name's first label if that may be a token, or else empty.
    name: bytes  # The name that the visitor is using. It may be an alias, and may have a token.
    port: bytes  # With its colon, or empty.
    host: str  # The name that the origin knows: the site's own, or under a wildcard the visitor's.
    authority: bytes  # What the origin is told: that name, and that port.
    cookie_domain: bytes  # The Domain to add to the origin's cookies that have none, or empty.


class VirtualHosts:
    """Finds the site for a host name, and rewrites URLs between a site's names."""

    def __init__(self, sites: Mapping[int, Site]) -> None:
        self._sites = {
            name: (number, site)
            for number, site in sites.items()
            for name in (site.host, *site.aliases)
        }
        self._resolve = lru_cache(4096)(self._parse)

    def match(self, authority: str) -> HostMatch | None:
        """Resolves a host name with an optional port. Returns None if no site has that name."""
        return self._resolve(authority) if len(authority) <= _LONGEST_AUTHORITY else None

    def match_written(self, name: str) -> HostMatch | None:
        """Like `match`, but also takes a wildcard as the settings and our own logs write it."""
        return self.match(f"_{name[1:]}" if name.startswith("*.") else name)

    def _parse(self, authority: str) -> HostMatch | None:
        if not authority.isascii() or not (match := _AUTHORITY.fullmatch(authority.lower())):
            return None
        name = match[1]
        port = (match[2] or "").encode()
        token, _, rest = name.partition(".")
        if found := self._sites.get(name):
            token, own = "", found[1].host
        elif found := self._under_token(token, rest):
            own = rest if found[1].host.startswith("*") else found[1].host
        elif found := self._under_wildcard(name):
            token, own = "", name
        else:
            return None
        number, site = found
        own = name if own.startswith("*") else own
        host = own.encode()
        settings = site.redirect
        # A browser refuses a Domain of one label, or one that the page is not under.
        shares_cookies = settings.carrier == "host" and settings.share_cookies and "." in site.host
        domain = host if shares_cookies and f".{name}".endswith(f".{site.host}") else b""
        return HostMatch(number, site, token, name.encode(), port, own, host + port, domain)

    def _under_token(self, label: str, rest: str) -> tuple[int, Site] | None:
        if not (found := self._sites.get(rest)) or not _TOKEN_LABEL.fullmatch(label):
            return None
        is_token = found[1].redirect.carrier == "host" and looks_like_token(label)
        return found if is_token or not self._under_wildcard(f"{label}.{rest}") else None

    def _under_wildcard(self, name: str) -> tuple[int, Site] | None:
        """The longest wildcard wins."""
        labels = name.split(".")
        wildcards = (".".join(["*", *labels[n:]]) for n in range(1, len(labels)))
        return next(filter(None, map(self._sites.get, wildcards)), None) if all(labels) else None

    def site_of(self, url: bytes) -> HostMatch | None:
        """Resolves a URL's host. Returns None if it has none, or if that is not one of ours."""
        vhost = self.match(match[2].decode()) if (match := _URL.match(url)) else None
        return vhost if vhost and (not vhost.token or looks_like_token(vhost.token)) else None

    def for_origin(self, url: bytes, vhost: HostMatch) -> bytes:
        """Rewrites a URL in a request header, such as Origin or Referer, for the origin.

        A token's host name, or an alias of the requested site, becomes the site's own name, as it
        does in Host.
        """
        if not vhost.token and vhost.name + vhost.port == vhost.authority:
            scheme, found, _ = url.partition(b"://" + vhost.authority + b"/")
            if found and scheme in (b"https", b"http"):
                return url  # This is the usual Referer, and needs no parsing.
        url_host = self.site_of(url)
        if not url_host or not (url_host.token or url_host.host == vhost.host):
            return url
        match = _URL.match(url)
        assert match
        return url[: match.start(2)] + url_host.host.encode() + url[match.end(2) :]

    def for_client(self, url: bytes, vhost: HostMatch, scheme: bytes) -> bytes:
        """Rewrites a URL in a response header, such as Location, for the client.

        Any of the site's names, or the origin's own address, becomes the name that the visitor is
        using.
        """
        if not (match := _URL.match(url)):
            return url
        its_scheme = (match[1] or scheme).lower()
        name = match[2].lower().decode().strip("[]")
        usual = USUAL_PORTS[its_scheme.decode()]
        port = int(match[3] or usual)
        site = vhost.site
        rest = url[match.end() :]
        here = b"%b://%b%b%b" % (scheme, vhost.name, vhost.port, rest)
        origins = [origin.endpoint for origin in site.all_origins]
        if name != vhost.host and not (vhost.host == site.host and name in site.aliases):
            is_origin = any((origin.host, origin.port) == (name, port) for origin in origins)
            return here if is_origin else url
        if its_scheme == b"https" != scheme:  # The origin wants the visitor on HTTPS.
            return b"https://%b%b" % (vhost.name, url[match.end(2) :].removeprefix(b"."))
        ours = {usual, int(vhost.port[1:] or usual), *(origin.port for origin in origins)}
        return here if port in ours else url  # On another port it is another service.
