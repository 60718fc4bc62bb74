"""The schema of mbox.yaml."""

import os
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, ValidationInfo

from mpproxy.config.common import File, Findings, Section, default
from mpproxy.config.listeners import ListenAddress
from mpproxy.config.tunnel import ParameterSettings, Tunnel
from mpproxy.config.values import (
    LOWER_CASE,
    Duration,
    Host,
    KeyFile,
    Many,
    OriginUrl,
    Some,
    parse_address,
)
from mpproxy.core.senders import Address


def _unique(host: str, info: ValidationInfo) -> str:
    seen = (info.context or {}).setdefault("hosts", set())
    if host in seen:
        raise ValueError(f'"{host}" is named twice; give each name to one site, once')
    seen.add(host)
    return host


def _usual_policing(site: dict[str, Any]) -> Any:
    return ["requests", "packets"] if site.get("tunnel") else ["requests"]


class Redirect(Section):
    lifetime: Duration = default("1d")
    """How long a token is good for, at least. It may last a quarter longer."""


class Site(Section):
    host: Annotated[Host, AfterValidator(_unique)]
    """The name that visitors use."""
    origin: OriginUrl
    """Where requests go, like `http://127.0.0.1:9000`."""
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
    def origin_address(self) -> Address:
        return parse_address(self.origin.endpoint.host)

    @property
    def chm(self) -> Address:
        assert self.tunnel
        return self.tunnel.chm or self.origin_address

    def conflicts(self) -> Findings:
        if self.host.rpartition(".")[2].isdigit():
            yield ("host",), "a token cannot be put before an IP address; give the site a name"
        if self.tunnel is None:
            if "packets" in self.police:
                yield ("police",), 'policing packets needs a CHM; add a tunnel, or remove "packets"'
            return
        try:
            version = self.origin_address.version
        except ValueError:
            yield ("origin",), "a tunnel needs the origin's IP address; write it for the name"
            return
        if self.chm.version != version:
            yield (
                ("tunnel", "chm"),
                f"the origin is on IPv{version}; give the CHM's IPv{version} address",
            )

    def link_settings(self) -> dict[str, object]:
        """What all the sites behind one CHM must agree on, since they share its link."""
        assert self.tunnel
        return {
            "tunnel": (self.tunnel.key_file.value, self.tunnel.mtu),
            "police": "packets" in self.police,
            "profile": self.profile,
            "parameters": self.parameters,
        }


class Senders(Section):
    max: int = Field(default=1_000_000, ge=1, le=100_000_000)
    """Rows in the sender table. One takes 128 bytes, once it is used."""
    ipv4_prefix: int = Field(default=32, ge=8, le=32)
    """The leading bits of an IPv4 address that make one sender."""
    ipv6_prefix: int = Field(default=64, ge=16, le=128)
    """The leading bits of an IPv6 address that make one sender."""


class MboxConfig(File):
    listen: Some[ListenAddress]
    """Addresses for HTTP, like `0.0.0.0:80` or `"[::]:80"`."""
    secret_file: KeyFile
    """A file of 64 hex digits, which signs tokens."""
    sites: Some[Site]
    workers: int = Field(default_factory=lambda: len(os.sched_getaffinity(0)), ge=1, le=1024)
    """HTTP processes. By default, one for each CPU that the mbox may use."""
    senders: Senders = Field(default_factory=Senders)

    def links(self) -> list[dict[int, Site]]:
        """The sites that have a tunnel, by their number, grouped by CHM."""
        links: dict[Address, dict[int, Site]] = {}
        for number, site in enumerate(self.sites):
            if site.tunnel:
                links.setdefault(site.chm, {})[number] = site
        return list(links.values())

    def conflicts(self) -> Findings:
        found = [
            (("sites", number, *place), message)
            for number, site in enumerate(self.sites)
            for place, message in site.conflicts()
        ]
        yield from found or self._link_conflicts()

    def _link_conflicts(self) -> Findings:
        for link in self.links():
            (_, first), *others = link.items()
            for number, site in others:
                for name, value in site.link_settings().items():
                    if value != first.link_settings()[name]:
                        message = f"{first.host} has the same CHM; make this the same for both"
                        yield ("sites", number, name), message
        routes: dict[object, Address | None] = {}
        for number, site in enumerate(self.sites):
            chm = site.chm if site.tunnel else None
            if routes.setdefault(site.origin.endpoint, chm) != chm:
                message = "an earlier site has this origin; give both the same tunnel"
                yield ("sites", number, "origin"), message
