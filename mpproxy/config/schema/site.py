"""The schema of one site."""

from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, ValidationInfo, WrapValidator, model_validator

from mpproxy.config.base import Findings, Section, default
from mpproxy.config.problems import Place
from mpproxy.config.schema.limits import Timeouts
from mpproxy.config.schema.mctls import MctlsSettings
from mpproxy.config.schema.multipath import SiteMultipath
from mpproxy.config.schema.passthrough import Passthrough
from mpproxy.config.schema.policy import BlockList, PolicySetting, TierName, TierSettings
from mpproxy.config.schema.pseudonyms import PseudonymSettings
from mpproxy.config.schema.redirect import RedirectSettings
from mpproxy.config.schema.source_as import SiteSourceAs
from mpproxy.config.schema.tls import OriginTls
from mpproxy.config.schema.tunnel import ParameterSettings, Tunnel
from mpproxy.config.values import (
    LOWER_CASE,
    Host,
    Many,
    Origin,
    OriginUrl,
    Service,
    Some,
    parse_address,
)
from mpproxy.core.base.addresses import Address

_MOST_TIERS = 255
_NO_ORIGIN = object()


def _unique(host: str, info: ValidationInfo) -> str:
    seen = (info.context or {}).setdefault("hosts", set())
    if host in seen:
        raise ValueError(f'"{host}" is named twice; give each name to one site, once')
    seen.add(host)
    return host


def _usual_policing(site: dict[str, Any]) -> Any:
    has_requests = site.get("origin") or site.get("contexts")
    return ["requests"] * bool(has_requests) + ["packets"] * bool(site.get("tunnel"))


def _unless_none(value: Any, validate: Callable[[Any], Any]) -> Any:
    return [] if value is _NO_ORIGIN else validate(value)


class Site(Section):
    host: Annotated[Host, AfterValidator(_unique)]
    """The name that visitors use, and that the origin takes for its own."""
    aliases: Many[Annotated[Host, AfterValidator(_unique)]] = Field(default_factory=list)
    """Its other names, like `www.example.com`."""
    origin: Annotated[Some[OriginUrl], WrapValidator(_unless_none)]
    """Where requests go, like `http://127.0.0.1:9000`. Of several, the first that is up. A site
    with `passthrough` or `contexts.victim` needs none."""
    origin_tls: OriginTls = Field(default_factory=OriginTls)
    timeouts: Timeouts = Field(default_factory=Timeouts)
    redirect: RedirectSettings = Field(default_factory=RedirectSettings)
    https_only: bool = False
    """Answers every plain HTTP request with a redirect to HTTPS."""
    multipath: SiteMultipath = Field(default_factory=SiteMultipath)
    source_as: SiteSourceAs = Field(default_factory=SiteSourceAs)
    tunnel: Tunnel | None = None
    """Sends the site's traffic to a CHM, with capabilities."""
    passthrough: Passthrough | None = None
    """Ports that go through the tunnel packet by packet, unread."""
    contexts: MctlsSettings | None = None
    """Multi-context TLS, in which the mbox sees only the parts that the victim has chosen."""
    police: Many[Annotated[Literal["requests", "packets"], LOWER_CASE]] = Field(
        default_factory=_usual_policing
    )
    """`requests` divides the origin's time. `packets` divides the link, and is on with a tunnel."""
    policy: PolicySetting = default("per_sender")
    """`natural`, `per_sender`, `per_as`, `per_as_per_sender`, or your own as `file.py:Class`."""
    premium: dict[TierName, TierSettings] = Field(default_factory=dict)
    pseudonyms: PseudonymSettings = Field(default_factory=PseudonymSettings)
    block: BlockList = Field(default_factory=list)
    """Addresses, networks and ASes (like `AS64500`) that get 403 at this site."""
    profile: Annotated[Literal["default", "paper"], LOWER_CASE] = "default"
    """`paper` is the paper's Algorithm 1, for comparison."""
    parameters: ParameterSettings = Field(default_factory=ParameterSettings)

    @model_validator(mode="before")
    @classmethod
    def _may_lack_an_origin(cls, settings: Any) -> Any:
        passes = isinstance(settings, dict) and settings.keys() & {"passthrough", "contexts"}
        return {"origin": _NO_ORIGIN} | settings if passes else settings

    @property
    def victim_ends(self) -> list[Origin]:
        return [Origin("http", end) for end in self.contexts.victim] if self.contexts else []

    @property
    def upstreams(self) -> list[Origin]:
        """All that the front end connects to."""
        return self.origin + self.victim_ends

    @property
    def chm(self) -> Address:
        assert self.tunnel
        return self.tunnel.chm or self._origin_addresses()[0]

    def _origin_addresses(self) -> list[Address]:
        """Raises ValueError if one is a name."""
        of_requests = [parse_address(origin.endpoint.host) for origin in self.upstreams]
        return of_requests + (self.passthrough.origins if self.passthrough else [])

    def passthrough_ports(self) -> Iterator[tuple[Address, Address, Service]]:
        """Each port that passes through, with the mbox's address and the origin's."""
        if settings := self.passthrough:
            for front in settings.addresses:
                if origin := self._origin_for(front):
                    yield from ((front, origin, port) for port in dict.fromkeys(settings.ports))

    def _origin_for(self, front: Address) -> Address | None:
        assert self.passthrough
        choices = (*self.passthrough.origins, *self._origin_addresses(), self.chm)
        return next((address for address in choices if address.version == front.version), None)

    @property
    def visited_names(self) -> list[str]:
        """What DNS and a certificate must cover."""
        token_hosts = [f"*.{self.host}"] if self.redirect.carrier == "host" else []
        return [self.host, *token_hosts, *self.aliases]

    def uses_of_as_numbers(self) -> Iterator[Place]:
        if self.policy.text.startswith("per_as") and not self.policy.is_own:
            yield ("policy",)
        yield from (("premium", name, "asns") for name, tier in self.premium.items() if tier.asns)
        if any(isinstance(entry.what, int) for entry in self.block):
            yield ("block",)

    def _tier_conflicts(self) -> Findings:
        if (reserved := sum(tier.reserve or 0 for tier in self.premium.values())) > 1 + 1e-9:
            yield ("premium",), f"the reserves add up to {reserved:.1%}; make that 100% at most"
        if len(self.premium) > _MOST_TIERS:
            yield ("premium",), f"too many tiers; keep to {_MOST_TIERS}"
        owners: dict[object, str] = {}
        for name, tier in self.premium.items():
            for member in (*tier.networks, *tier.asns):
                if owners.setdefault(member, name) != name:
                    yield ("premium", name), f"{member} is in {owners[member]} too; choose one"
            if tier.credentials_file and self.pseudonyms.public_key_files:
                message = "with public_key_files the mbox cannot sign; trade them at the victim"
                yield ("premium", name, "credentials_file"), message

    def conflicts(self) -> Findings:
        yield from self._tier_conflicts()
        if self.redirect.carrier == "host" and self.host.rpartition(".")[2].isdigit():
            remedy = "give the site a name, or set redirect.carrier to cookie"
            yield ("host",), f"a token cannot be put before an IP address; {remedy}"
        if self.contexts and not self.upstreams:
            yield ("contexts",), "at an mbox, add victim; at the victim, give the site an origin"
        is_verified = self.victim_ends or any(o.scheme == "https" for o in self.origin)
        if self.origin_tls.model_fields_set and not is_verified:
            yield ("origin_tls",), "no origin uses it; begin the origin's URL with https://"
        if self.tunnel:
            yield from self._tunnel_conflicts(self.tunnel)
        elif self.passthrough:
            yield ("passthrough",), "packets pass only through a tunnel to a CHM; add a tunnel"
        elif "packets" in self.police:
            yield ("police",), 'policing packets needs a CHM; add a tunnel, or remove "packets"'

    def _tunnel_conflicts(self, tunnel: Tunnel) -> Findings:
        if tunnel.engine == "ebpf" and self.profile == "paper":
            yield ("profile",), "the paper's profile runs only on NFQUEUE; change tunnel.engine"
        try:
            addresses = {parse_address(origin.endpoint.host) for origin in self.upstreams}
        except ValueError:
            yield ("origin",), "a tunnel needs the origin's IP address; write it for the name"
            return
        if len(addresses) > 1 and not tunnel.chm:
            yield ("tunnel",), "the origins have several addresses; add chm, with the CHM's own"
        elif not (tunnel.chm or self._origin_addresses()):
            yield ("tunnel",), "there is no origin to find the CHM by; add chm, with its address"
        elif any(address.version != self.chm.version for address in addresses):
            yield ("tunnel", "chm"), "it and the origin differ in IP version; use one for both"
        elif self.passthrough:
            for front in self.passthrough.addresses:
                if not self._origin_for(front):
                    remedy = f"add the origin's IPv{front.version} address to origins"
                    yield ("passthrough",), f"packets for {front} have nowhere to go; {remedy}"

    def link_settings(self) -> dict[str, object]:
        """What all the sites behind one CHM must agree on, since they share its link."""
        assert self.tunnel
        return {
            "tunnel": (self.tunnel.key_file.value, self.tunnel.mtu, self.tunnel.return_),
            "police": "packets" in self.police,
            "profile": self.profile,
            "parameters": self.parameters,
        }
