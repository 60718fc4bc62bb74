"""Builds each site's gate from its settings. This is where a site's challenge is chosen."""

import time
from dataclasses import dataclass
from functools import partial

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.redirect import RedirectSettings
from mpproxy.config.schema.site import Site
from mpproxy.core.senders.blocklist import Blocklist
from mpproxy.gate.as_proxy_table import AsProxyTable
from mpproxy.gate.challenges import Challenge, Issuer, RedirectChallenge
from mpproxy.gate.exemptions import Exemptions
from mpproxy.gate.gate import Gate
from mpproxy.gate.matching.matcher import MatchContext
from mpproxy.gate.matching.rules import RequestRules
from mpproxy.gate.multipath import Attester, MultipathChallenge
from mpproxy.gate.optional_tokens import OptionalTokens
from mpproxy.gate.pseudonyms import Pseudonyms
from mpproxy.gate.redirect_loops import RedirectLoops
from mpproxy.gate.source_as import SourceAsChallenge
from mpproxy.gate.token_carriers import CARRIERS
from mpproxy.http.virtual_hosts import VirtualHosts
from mpproxy.runtime.sender_classifier import SenderClassifier
from mpproxy.state.expiring_table import ExpiringTable
from mpproxy.state.peer_liveness import PeerLiveness
from mpproxy.state.pressure import Pressure
from mpproxy.state.shared_value import SharedValue

_NO_EXEMPTIONS = RedirectSettings(usual_exemptions=False)


@dataclass(frozen=True)
class GateBuilder:
    """Makes gates, and holds the shared state that they read from other processes."""

    blocklist: SharedValue[Blocklist]
    pressure: Pressure
    liveness: PeerLiveness
    as_proxies: AsProxyTable | None
    redirect_notes: ExpiringTable  # How recent redirects have ended, such as with no cookie.

    def gate(
        self,
        config: MboxConfig,
        number: int,
        site: Site,
        hosts: VirtualHosts,
        pseudonyms: Pseudonyms,
        context: MatchContext,
        *,
        for_mctls: bool,
    ) -> Gate:
        """Builds one site's gate, for ordinary HTTP or for multi-context TLS.

        Under multi-context TLS, paths and cookies are private and clients follow redirects. So the
        token is always in the host name, no request is exempt, and only addresses are matched.
        """
        loops = RedirectLoops(site, self.redirect_notes)
        carrier = CARRIERS["host" if for_mctls else site.redirect.carrier](site, loops)
        issuer = Issuer(site, config.secrets, hosts, carrier)
        when = "always" if for_mctls else site.redirect.when
        exemptions = Exemptions(_NO_EXEMPTIONS if for_mctls else site.redirect, context)
        optional_tokens = None
        if when == "auto":
            is_full = partial(self._is_full, number)
            optional_tokens = OptionalTokens(
                hosts, issuer, exemptions, self.redirect_notes, is_full
            )
        return Gate(
            config,
            site,
            SenderClassifier(config, site, self.blocklist),
            pseudonyms,
            issuer,
            self._challenge(config, site, issuer),
            exemptions,
            None if for_mctls else RequestRules(config, site, context) or None,
            partial(self.is_calm, number) if when == "pressure" else None,
            optional_tokens,
        )

    def _challenge(self, config: MboxConfig, site: Site, issuer: Issuer) -> Challenge:
        challenge: Challenge = RedirectChallenge(issuer)
        if (settings := config.multipath) and site.multipath.enabled:
            attester = Attester(settings, config.secrets)
            challenge = MultipathChallenge(
                issuer, attester, self.liveness, settings, site.multipath, config.as_table
            )
        if self.as_proxies and site.source_as.enabled:
            challenge = SourceAsChallenge(issuer, self.as_proxies, site.source_as, challenge)
        return challenge

    def is_calm(self, site: int) -> bool:
        return not self.pressure.is_on(site, time.monotonic_ns())

    def _is_full(self, site: int) -> bool:
        return self.pressure.is_full(site, time.monotonic_ns())
