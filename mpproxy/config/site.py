"""The schema of one site."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, ValidationInfo

from mpproxy.config.common import Findings, Section
from mpproxy.config.limits import Timeouts
from mpproxy.config.redirect import Redirect
from mpproxy.config.tls import OriginTls
from mpproxy.config.tunnel import ParameterSettings, Tunnel
from mpproxy.config.values import LOWER_CASE, Host, Many, OriginUrl, Some, parse_address
from mpproxy.core.senders import Address


def _unique(host: str, info: ValidationInfo) -> str:
    seen = (info.context or {}).setdefault("hosts", set())
    if host in seen:
        raise ValueError(f'"{host}" is named twice; give each name to one site, once')
    seen.add(host)
    return host


def _usual_policing(site: dict[str, Any]) -> Any:
    return ["requests", "packets"] if site.get("tunnel") else ["requests"]


class Site(Section):
    host: Annotated[Host, AfterValidator(_unique)]
    """The name that visitors use, and that the origin takes for its own."""
    aliases: Many[Annotated[Host, AfterValidator(_unique)]] = Field(default_factory=list)
    """Its other names, like `www.example.com`."""
    origin: Some[OriginUrl]
    """Where requests go, like `http://127.0.0.1:9000`. Of several, the first that is up."""
    origin_tls: OriginTls = Field(default_factory=OriginTls)
    timeouts: Timeouts = Field(default_factory=Timeouts)
    redirect: Redirect = Field(default_factory=Redirect)
    tunnel: Tunnel | None = None
    """Sends the site's traffic to a CHM, with capabilities."""
    police: Many[Annotated[Literal["requests", "packets"], LOWER_CASE]] = Field(
        default_factory=_usual_policing
    )
    """`packets` divides the link, and is on with a tunnel. `requests` has no effect yet."""
    policy: Annotated[Literal["natural", "per_sender"], LOWER_CASE] = "per_sender"
    """How the capacity is divided among senders."""
    profile: Annotated[Literal["default", "paper"], LOWER_CASE] = "default"
    """`paper` is the paper's Algorithm 1, for comparison."""
    parameters: ParameterSettings = Field(default_factory=ParameterSettings)

    @property
    def chm(self) -> Address:
        assert self.tunnel
        return self.tunnel.chm or parse_address(self.origin[0].endpoint.host)

    @property
    def visited_names(self) -> list[str]:
        """What DNS and a certificate must cover."""
        token_hosts = [f"*.{self.host}"] if self.redirect.carrier == "host" else []
        return [self.host, *token_hosts, *self.aliases]

    def conflicts(self) -> Findings:
        if self.redirect.carrier == "host" and self.host.rpartition(".")[2].isdigit():
            remedy = "give the site a name, or set redirect.carrier to cookie"
            yield ("host",), f"a token cannot be put before an IP address; {remedy}"
        if self.origin_tls.model_fields_set and all(o.scheme == "http" for o in self.origin):
            yield ("origin_tls",), "no origin uses it; begin the origin's URL with https://"
        if self.tunnel:
            yield from self._tunnel_conflicts(self.tunnel)
        elif "packets" in self.police:
            yield ("police",), 'policing packets needs a CHM; add a tunnel, or remove "packets"'

    def _tunnel_conflicts(self, tunnel: Tunnel) -> Findings:
        try:
            addresses = {parse_address(origin.endpoint.host) for origin in self.origin}
        except ValueError:
            yield ("origin",), "a tunnel needs the origin's IP address; write it for the name"
            return
        if len(addresses) > 1 and not tunnel.chm:
            yield ("tunnel",), "the origins have several addresses; add chm, with the CHM's own"
        elif any(address.version != self.chm.version for address in addresses):
            yield ("tunnel", "chm"), "it and the origin differ in IP version; use one for both"

    def link_settings(self) -> dict[str, object]:
        """What all the sites behind one CHM must agree on, since they share its link."""
        assert self.tunnel
        return {
            "tunnel": (self.tunnel.key_file.value, self.tunnel.mtu),
            "police": "packets" in self.police,
            "profile": self.profile,
            "parameters": self.parameters,
        }
