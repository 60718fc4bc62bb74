"""One site's blocks and tiers that depend on more than an address. No I/O.

`runtime.sender_classifier` applies the others, for packets too.
"""

from mpproxy.config.schema.blocks import blocked_matches
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.core.base.addresses import Address
from mpproxy.gate.matching.matcher import MatchContext, RequestMatcher
from mpproxy.http.messages import Request


class RequestRules:
    """Is false if the site has no such rules."""

    def __init__(self, config: MboxConfig, site: Site, context: MatchContext) -> None:
        self._blocks = [
            RequestMatcher(match, context, is_penalty=True)
            for match in blocked_matches(config.block, site.block)
            if match.names_requests
        ]
        self._tiers = [
            (number, RequestMatcher(match, context, is_penalty=not tier.is_favoured))
            for number, tier in enumerate(site.premium.values(), 1)
            for match in tier.match
            if match.names_requests
        ]

    def __bool__(self) -> bool:
        return bool(self._blocks or self._tiers)

    def block(self, request: Request, address: Address) -> bool:
        return any(matches(request, address) for matches in self._blocks)

    def tier_of(self, request: Request, address: Address) -> int:
        """Returns the number of the first tier that the request matches, or zero."""
        return next((number for number, matches in self._tiers if matches(request, address)), 0)
