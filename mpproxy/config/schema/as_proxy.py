"""The schema of as-proxy.yaml."""

from datetime import datetime
from ipaddress import ip_address
from typing import Annotated

from pydantic import BeforeValidator, Field

from mpproxy.auth.peer_keys import Identity
from mpproxy.auth.rpki.resources import LAST_ASN
from mpproxy.config.base import File, Findings, Reachable, Section
from mpproxy.config.listeners import ListenAddress
from mpproxy.config.schema.registration import MOST_PREFIXES, Registration
from mpproxy.config.schema.tls import Tls
from mpproxy.config.values import (
    Endpoint,
    Host,
    IpNetwork,
    KeyFile,
    Many,
    PeerAddress,
    PublicKey,
    Some,
)
from mpproxy.core.base.prefix_map import prefix_set

_WITH_OR_WITHOUT_AS = BeforeValidator(
    lambda value: value.upper().removeprefix("AS") if isinstance(value, str) else value
)


class Deployment(Section):
    """An mpproxy deployment whose mboxes may use this proxy."""

    key: PublicKey
    """This public key identifies the deployment. Its operator gets the key from `mpproxy as-proxy
    key -c mbox.yaml`."""
    sites: Many[Host] = Field(default_factory=list)
    """The proxy sends clients back only to these host names and their subdomains. By default, any
    name is allowed."""


class Control(Section):
    """The listener for control connections from mboxes."""

    listen: Some[ListenAddress]
    """The proxy accepts the mboxes' control connections on these addresses, like `0.0.0.0:7901`."""
    address: PeerAddress
    """The mboxes connect to this address and port to reach `control.listen`. The address should lie
    within `prefixes`."""


class AsProxyConfig(File, Reachable):
    """The settings of a source AS's proxy."""

    key_file: KeyFile
    """This file holds 64 hex digits, from which the proxy's key pair is derived."""
    asn: Annotated[int, _WITH_OR_WITHOUT_AS] = Field(ge=1, le=LAST_ASN)
    """The proxy speaks for the AS with this number."""
    prefixes: Some[IpNetwork]
    """The proxy vouches for clients in these networks, and serves no others."""
    listen: Many[ListenAddress] = Field(default_factory=list)
    """The proxy serves HTTP on these addresses. They are required unless `tls` is set."""
    tls: Tls | None = None
    """This section makes the proxy serve HTTPS. Visitors of an HTTPS site are sent only to a proxy
    that has HTTPS."""
    control: Control
    deployments: Some[Deployment]
    """The mboxes of these deployments may use the proxy."""

    @property
    def endpoints(self) -> list[Endpoint]:
        """Every address that the proxy listens on."""
        return self.listen + (self.tls.listen if self.tls else []) + self.control.listen

    @property
    def identity(self) -> Identity:
        return Identity(self.key_file.value)

    def registration(
        self, deployment: bytes, serial: int, dates: tuple[datetime, datetime]
    ) -> Registration:
        """Builds this proxy's unsigned registration for the deployment that has that public key."""
        stated = {
            "type": "mpproxy source-AS registration",
            "version": 1,
            "deployment": deployment.hex(),
            "control": str(self.control.address),
            "key": self.identity.public.hex(),
            "serial": serial,
            "not_before": dates[0],
            "not_after": dates[1],
        }
        own = self.model_dump(mode="json", include={"asn", "prefixes", "url", "ipv6_url"})
        return Registration.model_validate(stated | own)

    def conflicts(self) -> Findings:
        if self.tls:
            yield from self.tls.conflicts()
        elif not self.listen:
            yield ("listen",), 'is missing; add it, like listen: ["0.0.0.0:80"]'
        if len(self.prefixes) > MOST_PREFIXES:
            yield ("prefixes",), f"too many; merge them to {MOST_PREFIXES}, or run two proxies"
        if len({deployment.key for deployment in self.deployments}) < len(self.deployments):
            yield ("deployments",), "a key is listed twice; remove one"

    def warnings(self) -> Findings:
        yield from super().warnings()
        if self.tls:
            urls = (url for url in (*self.url, *self.ipv6_url) if url.scheme == "https")
            yield from self.tls.warnings(
                u.endpoint.host for u in urls if not _is_address(u.endpoint)
            )
        for place, endpoints in (
            (("listen",), self.listen),
            (("tls", "listen"), self.tls.listen if self.tls else []),
        ):
            served = {6 if ":" in endpoint.host else 4 for endpoint in endpoints}
            for version in {p.version for p in self.prefixes} - served if served else ():
                address = Endpoint("::" if version == 6 else "0.0.0.0", endpoints[0].port)
                yield place, f'IPv{version} customers have no listener; add "{address}"'
        if not self.is_secure:
            yield ("url",), "to HTTPS sites this proxy will seem to be down; add an https:// one"
        if ip_address(self.control.address.host) not in prefix_set(self.prefixes):
            message = "it is outside prefixes, so each mbox must list it under allow_control"
            yield ("control", "address"), message


def _is_address(endpoint: Endpoint) -> bool:
    return ":" in endpoint.host or endpoint.host.rpartition(".")[2].isdigit()
