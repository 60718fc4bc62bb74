"""The schema of client.yaml."""

from ipaddress import ip_address
from typing import Annotated

from pydantic import Field

from mpproxy.config.base import File, Findings, Section, default
from mpproxy.config.listeners import ListenAddress
from mpproxy.config.values import (
    AS_TEXT,
    Endpoint,
    FilePath,
    Some,
    parse_authority,
    parsed,
    readable_by,
)
from mpproxy.pki.certificates import origin_context
from mpproxy.pki.credential_files import read_value

_Authority = Annotated[Endpoint, parsed(parse_authority), AS_TEXT]


class ClientSite(Section):
    site: _Authority
    """Its own name, with a port unless that is 443."""
    connect_to: _Authority | None = None
    """The mbox, if DNS does not lead there."""
    ca_file: Annotated[FilePath, readable_by(origin_context)] | None = None
    """The authorities that may certify the site. By default, the system's."""
    credential_file: Annotated[FilePath, readable_by(read_value)] | None = None
    """What to trade for a pseudonym, again whenever half its life has gone."""
    pseudonym_file: Annotated[FilePath, readable_by(read_value)] | None = None
    """A pseudonym that was issued to you. It is read again when it changes."""


class ClientConfig(File):
    reach: Some[ClientSite]
    """The sites that it serves. It refuses all others."""
    listen: Some[ListenAddress] = default("127.0.0.1:8118")
    """Where programs find the proxy."""
    certs_folder: FilePath | None = Field(default=None)
    """Where to keep a local authority, so that programs which trust it can use `https://` URLs."""

    def conflicts(self) -> Findings:
        seen: set[str] = set()
        for number, each in enumerate(self.reach):
            if each.credential_file and each.pseudonym_file:
                yield ("reach", number), "it has a credential and a pseudonym; give one"
            if each.site.host in seen:
                yield ("reach", number, "site"), "it is named twice; remove one"
            seen.add(each.site.host)

    def warnings(self) -> Findings:
        if any(not ip_address(endpoint.host).is_loopback for endpoint in self.listen):
            yield ("listen",), "anyone who reaches it can use your pseudonym; keep to 127.0.0.1"
