"""Decides which requests need no token. No I/O."""

from mpproxy.config.schema.match import Match
from mpproxy.config.schema.redirect import RedirectSettings
from mpproxy.core.base.addresses import Address
from mpproxy.gate.matching.matcher import MatchContext, RequestMatcher, is_overridden
from mpproxy.http.messages import Request

_USUAL = [
    Match.model_validate(rule)
    for rule in ({"path": "/.well-known/"}, {"path": "/robots.txt", "method": ["GET", "HEAD"]})
]


class Exemptions:
    """One site's exemptions: those in its settings, and the usual ones unless they are off."""

    def __init__(self, settings: RedirectSettings, context: MatchContext) -> None:
        self._usual = settings.usual_exemptions
        matches = settings.exempt + _USUAL * self._usual
        self._matchers = [RequestMatcher(match, context) for match in matches]
        # A target that starts with none of these meets no match, as is true of nearly every one.
        paths = (path for match in matches for path in match.path or [""])
        self._starts = tuple(path.partition("*")[0].removesuffix("/").encode() for path in paths)

    def cover(self, request: Request, address: Address) -> bool:
        """Whether a request from this address needs no token."""
        may_match = request.target.startswith(self._starts)
        if may_match and any(matches(request, address) for matches in self._matchers):
            return True
        return request.method == "OPTIONS" and self._usual and _is_preflight(request)

    def lists_network_of(self, address: Address) -> bool:
        """Whether any exemption names a network or an AS that contains this address."""
        return any(each.addresses and each.addresses(address) for each in self._matchers)

    def cover_upgrade(self, request: Request) -> bool:
        """Whether a request that asks for a protocol upgrade needs no token."""
        return self._usual and request.method == "GET"


def _is_preflight(request: Request) -> bool:
    headers = request.headers
    return (
        not request.length
        and "Origin" in headers
        and "Access-Control-Request-Method" in headers
        and not is_overridden(request)
    )
