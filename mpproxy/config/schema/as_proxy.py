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
    key: PublicKey
    """What `mpproxy as-proxy key -c mbox.yaml` prints for its operator."""
    sites: Many[Host] = Field(default_factory=list)
    """The only names, with all under them, to which clients are returned. By default, any."""


class Control(Section):
    listen: Some[ListenAddress]
    """Addresses for the mboxes' connections, like `0.0.0.0:7901`."""
    address: PeerAddress
    """Where the mboxes reach that. It should lie within `prefixes`."""


class AsProxyConfig(File, Reachable):
    key_file: KeyFile
    """A file of 64 hex digits. The proxy's own key comes from it."""
    asn: Annotated[int, _WITH_OR_WITHOUT_AS] = Field(ge=1, le=LAST_ASN)
    """Your AS number."""
    prefixes: Some[IpNetwork]
    """The addresses that this proxy speaks for. It serves no others."""
    listen: Many[ListenAddress] = Field(default_factory=list)
    """Addresses for HTTP. Required unless there is `tls`."""
    tls: Tls | None = None
    """Visitors of an HTTPS site are sent only to an HTTPS proxy."""
    control: Control
    deployments: Some[Deployment]
    """Those whose mboxes may use this proxy."""

    @property
    def endpoints(self) -> list[Endpoint]:
        return self.listen + (self.tls.listen if self.tls else []) + self.control.listen

    @property
    def identity(self) -> Identity:
        return Identity(self.key_file.value)

    def registration(
        self, deployment: bytes, serial: int, dates: tuple[datetime, datetime]
    ) -> Registration:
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
        if self.tls:
            urls = (url for url in (*self.url, *self.ipv6_url) if url.scheme == "https")
            yield from self.tls.warnings(
                u.endpoint.host for u in urls if not _is_address(u.endpoint)
            )
        if not self.is_secure:
            yield ("url",), "to HTTPS sites this proxy will seem to be down; add an https:// one"
        if ip_address(self.control.address.host) not in prefix_set(self.prefixes):
            message = "it is outside prefixes, so each mbox must list it under allow_control"
            yield ("control", "address"), message


def _is_address(endpoint: Endpoint) -> bool:
    return ":" in endpoint.host or endpoint.host.rpartition(".")[2].isdigit()
