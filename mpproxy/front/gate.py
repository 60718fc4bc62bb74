"""Decides whether a request goes to one site's origin, and as whom. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass

from mpproxy.auth.tokens import Tokens
from mpproxy.config.mbox import MboxConfig
from mpproxy.config.site import Site
from mpproxy.core.senders import Standing
from mpproxy.front.carriers import CARRIERS
from mpproxy.front.clients import Client
from mpproxy.front.exemptions import Exemptions
from mpproxy.front.heads import Request
from mpproxy.front.names import Names, Visit
from mpproxy.front.pseudonyms import TRADING_PATH, Pseudonyms
from mpproxy.front.replies import Reply, page
from mpproxy.front.standings import Standings


@dataclass(slots=True)
class Pass:
    """Leave to go to the origin."""

    who: Standing
    is_proved: bool  # By more than a handshake.
    #: Anyone can ask for an upgrade. If the origin answers with a page, the client gets this.
    unless_upgraded: Reply | None = None


class Gate:
    def __init__(
        self,
        config: MboxConfig,
        site: Site,
        names: Names,
        pseudonyms: Pseudonyms,
        is_pressed: Callable[[], bool],
    ) -> None:
        self._carrier = CARRIERS[site.redirect.carrier](site, Tokens(config.secrets), names)
        self._exemptions = Exemptions(site.redirect)
        self._standings = Standings(config, site)
        self._pseudonyms = pseudonyms
        self._is_pressed = is_pressed if site.redirect.when == "pressure" else None

    def judge(self, request: Request, visit: Visit, client: Client, now_s: int) -> Pass | Reply:
        carrier, pseudonyms = self._carrier, self._pseudonyms
        if not (who := self._standings.of(client.packed)):
            return page("blocked")
        if pseudonyms.trades and request.target == TRADING_PATH:
            return pseudonyms.trade(request, now_s)
        text = request.headers.get("X-Pseudonym")
        if text and (bearer := pseudonyms.bearer(text, now_s)):
            return carrier.restore(request, visit, client, now_s) or Pass(bearer, True)
        if carrier.proves(request, visit, client, now_s):
            return carrier.restore(request, visit, client, now_s) or Pass(who, True)
        is_calm = self._is_pressed and not self._is_pressed()
        if is_calm or self._exemptions.cover(request, client.address):
            return carrier.restore(request, visit, client, now_s) or Pass(who, False)
        challenge = carrier.challenge(request, visit, client, now_s)
        if request.upgrade and self._exemptions.cover_upgrade(request):
            return Pass(who, False, challenge)
        return challenge
