"""Decides whether a request goes to the origin. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass

from mpproxy.auth.tokens import Proof, Tokens
from mpproxy.config.mbox import MboxConfig
from mpproxy.front.carriers import CARRIERS
from mpproxy.front.clients import Client
from mpproxy.front.exemptions import Exemptions
from mpproxy.front.heads import Request
from mpproxy.front.names import Names, Visit
from mpproxy.front.replies import Reply


@dataclass(frozen=True, slots=True)
class Pass:
    """Leave to go to the origin."""

    proof: Proof
    #: Anyone can ask for an upgrade. If the origin answers with a page, the client gets this.
    unless_upgraded: Reply | None = None


_PROVED, _EXEMPT = Pass(Proof.REDIRECT), Pass(Proof.HANDSHAKE)


class Gate:
    def __init__(self, config: MboxConfig, names: Names, is_pressed: Callable[[int], bool]) -> None:
        secrets = (config.secret_file, *config.other_secret_files)
        tokens = Tokens([secret.value for secret in secrets])
        self._carriers = [CARRIERS[s.redirect.carrier](s, tokens, names) for s in config.sites]
        self._exemptions = [Exemptions(site.redirect) for site in config.sites]
        self._is_pressed = is_pressed

    def judge(self, request: Request, visit: Visit, client: Client, now_s: int) -> Pass | Reply:
        carrier, exemptions = self._carriers[visit.number], self._exemptions[visit.number]
        if carrier.proves(request, visit, client, now_s):
            return carrier.restore(request, visit, client, now_s) or _PROVED
        calm = visit.site.redirect.when == "pressure" and not self._is_pressed(visit.number)
        if calm or exemptions.cover(request, client.address):
            return carrier.restore(request, visit, client, now_s) or _EXEMPT
        challenge = carrier.challenge(request, visit, client, now_s)
        return Pass(Proof.HANDSHAKE, challenge) if exemptions.cover_upgrade(request) else challenge
