"""The schema of mbox.yaml."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, PrivateAttr, ValidationInfo

from mpproxy.config.base import File, Findings, Log, Section, default, under
from mpproxy.config.listeners import ListenAddress
from mpproxy.config.network_lists import Networks
from mpproxy.config.problems import Place
from mpproxy.config.schema.admin import Admin, FleetSettings
from mpproxy.config.schema.blocks import BlockList
from mpproxy.config.schema.limits import Limits
from mpproxy.config.schema.match import Match
from mpproxy.config.schema.multipath import MultipathSettings
from mpproxy.config.schema.numbering import Numbering
from mpproxy.config.schema.routes import route_warnings
from mpproxy.config.schema.site import Site
from mpproxy.config.schema.source_as import SourceAsSettings
from mpproxy.config.schema.tls import Tls
from mpproxy.config.values import (
    AS_TEXT,
    Endpoint,
    KeyFile,
    Many,
    Some,
    StatePath,
    resolve_path,
)
from mpproxy.core.base.addresses import Address
from mpproxy.core.senders.identity import PrefixLengths
from mpproxy.routing.tables import AsTable, open_table


class MboxLog(Log):
    """How an mbox logs, including its access log."""

    access_per_second: int = Field(default=100, ge=0, le=1_000_000)
    """Each worker logs at most this many requests a second, and only counts the rest. 0 turns the
    access log off."""
    every_request: bool = False
    """If true, every request is logged, whatever `access_per_second` says."""
    access_file: StatePath | None = None
    """The access log goes to this file as JSON, and not to standard error. If the file is moved or
    deleted, the mbox begins a new one."""


class Senders(Section):
    """Which addresses count as one sender, and how many senders the mbox tracks."""

    max: int = Field(default=1_000_000, ge=1, le=100_000_000)
    """The sender table has room for this many senders. A row takes 270 bytes of memory once it is
    used."""
    ipv4_prefix: int = Field(default=32, ge=8, le=32)
    """IPv4 addresses that have this many leading bits in common count as one sender."""
    ipv6_prefix: int = Field(default=64, ge=16, le=128)
    """IPv6 addresses that have this many leading bits in common count as one sender."""
    ipv6_estate_prefix: int = Field(default=48, ge=16, le=128)
    """IPv6 senders that have this many leading bits in common form one IPv6 aggregate, since one
    customer may hold all of their addresses."""
    ipv6_estate_shares: int = Field(default=2, ge=1, le=1_000_000)
    """The senders of one IPv6 aggregate get at most this many shares between them."""

    def prefix_lengths(self) -> PrefixLengths:
        return PrefixLengths(self.ipv4_prefix, self.ipv6_prefix, self.ipv6_estate_prefix)


@dataclass(frozen=True)
class AsData:
    """An `asn_file` setting: the file's path, and the table that was read from it."""

    path: Path
    table: AsTable = field(compare=False)

    def __str__(self) -> str:
        return str(self.path)


def _read_as_data(value: Any, info: ValidationInfo) -> AsData:
    return AsData(path := resolve_path(value, info), open_table(path))


class MboxConfig(File):
    """The settings of an mbox."""

    log: MboxLog = Field(default_factory=MboxLog)
    listen: Many[ListenAddress] = Field(default_factory=list)
    """The mbox serves HTTP on these addresses, like `0.0.0.0:80` or `"[::]:80"`. They are required
    unless `tls` is set, or every site only passes packets through."""
    tls: Tls | None = None
    """This section makes the mbox serve every site over HTTPS."""
    http2: bool = True
    """If true, clients may use HTTP/2: by ALPN over TLS, and by prior knowledge over plain HTTP.
    That needs libnghttp2. If false, they all use HTTP/1.1."""
    secret_file: KeyFile
    """This file holds the secret that signs tokens, as 64 hex digits."""
    other_secret_files: Many[KeyFile] = Field(default_factory=list)
    """Tokens signed with these secrets are accepted too. To change the secret without refusing
    anyone, list the previous or the next one here."""
    sites: Some[Site]
    """The mbox protects these sites."""
    trusted_proxies: Networks = default([])
    """The mbox trusts the `X-Forwarded-For` and `X-Forwarded-Proto` headers of connections from
    these networks."""
    proxy_protocol: Networks = default([])
    """Connections from these networks must begin with a PROXY protocol header, version 1 or 2."""
    asn_file: Annotated[AsData, PlainValidator(_read_as_data), AS_TEXT] | None = None
    """This file maps IP addresses to AS numbers. Its format may be mmdb, iptoasn, DB-IP, pfx2as or
    pyasn, plain or compressed."""
    block: BlockList = default([])
    """These addresses, networks and ASes (like `AS64500`) get 403 at every site. The eBPF engine
    drops their packets instead. An entry may also be a match."""
    multipath: MultipathSettings | None = None
    """This section turns on multipath proofs, in which several mboxes must each see a sender before
    it gets a token."""
    source_as: SourceAsSettings | None = None
    """This section turns on source-AS proofs, in which an AS registers a proxy that vouches for the
    AS's own senders."""
    limits: Limits = Field(default_factory=Limits)
    workers: int = Field(default_factory=lambda: len(os.sched_getaffinity(0)), ge=1, le=1024)
    """This many processes serve HTTP. By default there is one for each CPU that the mbox may
    use."""
    senders: Senders = Field(default_factory=Senders)
    dry_run: bool = False
    """If true, the mbox lets everything through, and reports what it would have refused."""
    admin: Admin | None = None
    """This section turns on the admin listener, which serves metrics, the API and the dashboard."""
    fleet: FleetSettings | None = None
    """This section joins the mbox to a fleet, whose mboxes share blocks and divide bottlenecks
    together."""
    blocks_file: StatePath = default("blocks.json")
    """Blocks that come from the API or the fleet are saved in this file."""
    visitors_file: StatePath = default("visitors.bin")
    """The keyed hashes of regulars and members are saved in this file."""

    _numbering: Numbering = PrivateAttr()

    def model_post_init(self, _: Any) -> None:
        self._numbering = Numbering.of(self.sites)

    @property
    def front(self) -> "MboxConfig":
        """The front end's settings. `ChmConfig` has this too, so callers can take either."""
        return self

    @property
    def admin_secret(self) -> bytes:
        """The secret from which the default admin token is derived."""
        return self.secret_file.value

    @property
    def numbering(self) -> Numbering:
        return self._numbering

    @property
    def numbered(self) -> dict[int, Site]:
        """The sites by number. The number indexes shared memory, and survives a reload."""
        numbers = self._numbering.scopes
        return {numbers[site.host]: site for site in self.sites}

    @property
    def site_room(self) -> int:
        """How many sites and routes the shared memory has room for."""
        return self._numbering.room

    def numbered_after(self, old: "MboxConfig") -> Self:
        """Returns a copy in which whatever `old` has too keeps its number. Raises ValueError."""
        copy = self.model_copy()
        copy._numbering = Numbering.of(self.sites, old.numbering)
        return copy

    def matches(self) -> Iterator[tuple[Place, Match]]:
        """Yields every match in the settings, with its place."""
        yield from ((("block", n), match) for n, match in self.block.matches.items())
        for number, site in enumerate(self.sites):
            yield from ((("sites", number, *place), match) for place, match in site.matches())

    @property
    def endpoints(self) -> list[Endpoint]:
        """The addresses for HTTP and HTTPS."""
        return self.listen + (self.tls.listen if self.tls else [])

    @property
    def secrets(self) -> list[bytes]:
        """Every secret whose tokens are accepted. The first one signs new tokens."""
        return [secret.value for secret in (self.secret_file, *self.other_secret_files)]

    @property
    def as_table(self) -> AsTable | None:
        return self.asn_file.table if self.asn_file else None

    def has_strong_proof(self, site: Site) -> bool:
        """Whether the site uses multipath or source-AS proofs."""
        return bool(
            (self.multipath and site.multipath.enabled)
            or (self.source_as and site.source_as.enabled)
        )

    @property
    def engine(self) -> str:
        """The engine that some site's tunnel names, or else `auto`. An mbox runs only one."""
        named = {site.tunnel.engine for site in self.sites if site.tunnel}
        return next((engine for engine in ("ebpf", "nfqueue") if engine in named), "auto")

    def enrols(self, site: Site) -> bool:
        """Whether an address that passes the gate is given a row, to count as a verified source."""
        return bool(site.passthrough)

    def links(self) -> list[dict[int, Site]]:
        """Returns the sites that have a tunnel, as one dict by site number for each CHM."""
        links: dict[Address, dict[int, Site]] = {}
        for number, site in sorted(self.numbered.items()):
            if site.tunnel:
                links.setdefault(site.chm, {})[number] = site
        return list(links.values())

    def warnings(self) -> Findings:
        yield from super().warnings()
        if self.tls:
            own = (site for site in self.sites if not site.victim_ends)
            yield from self.tls.warnings(name for site in own for name in site.visited_names)
        yield from self._contexts_warnings()
        yield from self.admin.warnings() if self.admin else ()
        yield from under(("source_as",), self.source_as.warnings()) if self.source_as else ()
        if self.dry_run:
            yield ("dry_run",), "nothing is refused, so the sites are not protected"
        for name in ("trusted_proxies", "proxy_protocol"):
            if any(network.prefixlen == 0 for network in getattr(self, name)):
                yield (name,), "anyone who reaches the mbox can claim any address; list your own"
        for number, site in enumerate(self.sites):
            yield from under(("sites", number), site.header_warnings())
            yield from under(("sites", number, "routes"), route_warnings(site.routes))
            if self.has_strong_proof(site) and (remedies := self._token_leak_remedies(site)):
                leak = "whoever can listen to a client can copy its multipath or source-AS token"
                yield ("sites", number), f"{leak}; {', and '.join(remedies)}"

    def _contexts_warnings(self) -> Findings:
        for number, site in enumerate(self.sites):
            if site.contexts:
                yield from under(place := ("sites", number, "contexts"), site.contexts.warnings())
                if site.victim_ends and self.tls and self.tls.files_for(site.host):
                    danger = "with its certificate for the site, this mbox could pose as the victim"
                    yield place, f"{danger}; remove it, or have clients trust another authority"

    def _token_leak_remedies(self, site: Site) -> list[str]:
        """Returns the changes that would hide this site's tokens from an eavesdropper."""
        remedies = ["set redirect.carrier to cookie"] * (site.redirect.carrier == "host")
        if not site.https_only and (self.listen or self.trusted_proxies):
            remedies.append("set https_only" if self._has_https else "add tls and https_only")
        return remedies

    @property
    def _has_https(self) -> bool:
        return bool(self.tls or self.trusted_proxies)

    def conflicts(self) -> Findings:
        if not self.endpoints and any(site.upstreams for site in self.sites):
            yield ("listen",), 'is missing; add it, like listen: ["0.0.0.0:80"]'
        if not self.asn_file:
            message = "this needs to know each address's AS; add asn_file"
            if self.block.asns:
                yield ("block",), message
            yield from (((*at, "asn"), message) for at, match in self.matches() if match.asn)
            for number, site in enumerate(self.sites):
                yield from ((("sites", number, *at), message) for at in site.uses_of_as_numbers())
        found = [
            finding
            for number, site in enumerate(self.sites)
            for finding in under(("sites", number), site.conflicts())
        ]
        yield from found or (*self._link_conflicts(), *self._passthrough_conflicts())
        yield from self._proof_conflicts()
        yield from self._contexts_conflicts()
        yield from self.fleet.conflicts() if self.fleet else ()

    def _contexts_conflicts(self) -> Findings:
        if self.tls and not any(site.victim_ends for site in self.sites):
            yield from self.tls.conflicts()
        for number, site in enumerate(self.sites):
            if not site.contexts:
                continue
            place = "sites", number, "contexts"
            yield from under(place, site.contexts.conflicts(site.host, self.secrets))
            if not self.tls:
                yield place, "it runs on the HTTPS port; add tls"
            elif site.origin and not site.victim_ends:
                if not self.tls.files_for(site.host):
                    yield place, f"the victim's end needs a certificate for {site.host}; add one"
                if not self.proxy_protocol:
                    yield (
                        place,
                        "the victim's end must know the mboxes; list them in proxy_protocol",
                    )

    def _proof_conflicts(self) -> Findings:
        if self.multipath:
            yield from under(("multipath",), self.multipath.conflicts(bool(self.tls)))
        if self.source_as:
            yield from under(("source_as",), self.source_as.conflicts())
        for number, site in enumerate(self.sites):
            place = "sites", number
            for name in ("multipath", "source_as"):
                own = getattr(site, name)
                if own.model_fields_set and own.enabled and not getattr(self, name):
                    yield (*place, name), f"the mbox has none; add {name} at the top level"
            if self.multipath and site.multipath.enabled:
                mboxes = max(len(self.multipath.mboxes), 2)
                yield from under((*place, "multipath"), site.multipath.conflicts(mboxes))
            if site.redirect.when == "auto" and self.has_strong_proof(site):
                harm = "auto lets anyone in with no multipath or source-AS proof"
                remedy = "write always, or set enabled: false for those proofs at this site"
                yield (*place, "redirect", "when"), f"{harm}; {remedy}"
            for name in ("https_only", "hsts"):
                if getattr(site, name) and not self._has_https:
                    yield (*place, name), "the mbox has no HTTPS; add tls"

    def _link_conflicts(self) -> Findings:
        for number, site in enumerate(self.sites if self.engine == "ebpf" else ()):
            if site.tunnel and (site.tunnel.engine == "nfqueue" or site.profile == "paper"):
                yield ("sites", number), "it needs NFQUEUE, and another site has ebpf; choose one"
        for link in self.links():
            first, *others = link.values()
            for site in others:
                for name, value in site.link_settings().items():
                    if value != first.link_settings()[name]:
                        message = f"{first.host} has the same CHM; make this the same for both"
                        yield ("sites", self.sites.index(site), name), message
        routes: dict[object, Address | None] = {}
        for number, site in enumerate(self.sites):
            chm = site.chm if site.tunnel else None
            if any(routes.setdefault(origin.endpoint, chm) != chm for origin in site.upstreams):
                message = "an earlier site has this origin; give both the same tunnel"
                yield ("sites", number, "origin"), message

    def _passthrough_conflicts(self) -> Findings:
        owners: dict[object, Site] = {}
        health = self.multipath.listen if self.multipath else []
        for number, site in enumerate(self.sites):
            place = "sites", number, "passthrough"
            for front, origin, service in site.passthrough_ports():
                if (other := owners.setdefault((front, service), site)) is not site:
                    yield place, f"{other.host} has {service} at {front}; use another address"
                elif (other := owners.setdefault((site.chm, origin, service), site)) is not site:
                    yield place, f"{other.host} sends {service} to {origin}; use another origin"
                hosts = str(front), "0.0.0.0" if front.version == 4 else "::"
                taken = {Endpoint(host, service.port) for host in hosts}
                if service.name == "tcp" and taken.intersection(self.endpoints + health):
                    yield place, f"the mbox itself listens on {service} at {front}; choose one"
