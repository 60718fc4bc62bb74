"""The schema of mbox.yaml."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, PrivateAttr, ValidationInfo

from mpproxy.config.base import File, Findings, Log, Section, default, under
from mpproxy.config.listeners import ListenAddress
from mpproxy.config.schema.admin import Admin, FleetSettings
from mpproxy.config.schema.limits import Limits
from mpproxy.config.schema.multipath import MultipathSettings
from mpproxy.config.schema.policy import BlockList
from mpproxy.config.schema.site import Site
from mpproxy.config.schema.source_as import SourceAsSettings
from mpproxy.config.schema.tls import Tls
from mpproxy.config.values import (
    AS_TEXT,
    Endpoint,
    IpNetwork,
    KeyFile,
    Many,
    Some,
    StatePath,
    resolve_path,
)
from mpproxy.core.base.addresses import Address
from mpproxy.core.senders.identity import PrefixLengths
from mpproxy.routing.tables import AsTable, open_table

SPARE_SITES = 32  # That reloads may add.


class MboxLog(Log):
    access_per_second: int = Field(default=100, ge=0, le=1_000_000)
    """The most requests that one worker logs in a second. The rest are counted. 0 logs none."""


class Senders(Section):
    max: int = Field(default=1_000_000, ge=1, le=100_000_000)
    """Rows in the sender table. One takes 170 bytes, once it is used."""
    ipv4_prefix: int = Field(default=32, ge=8, le=32)
    """The leading bits of an IPv4 address that make one sender."""
    ipv6_prefix: int = Field(default=64, ge=16, le=128)
    """The leading bits of an IPv6 address that make one sender."""
    ipv6_estate_prefix: int = Field(default=48, ge=16, le=128)
    """IPv6 senders that have this many leading bits in common may well have one owner."""
    ipv6_estate_shares: int = Field(default=2, ge=1, le=1_000_000)
    """How many senders' shares they get between them, at most."""

    def prefix_lengths(self) -> PrefixLengths:
        return PrefixLengths(self.ipv4_prefix, self.ipv6_prefix, self.ipv6_estate_prefix)


@dataclass(frozen=True)
class AsData:
    path: Path
    table: AsTable = field(compare=False)

    def __str__(self) -> str:
        return str(self.path)


def _read_as_data(value: Any, info: ValidationInfo) -> AsData:
    return AsData(path := resolve_path(value, info), open_table(path))


class MboxConfig(File):
    log: MboxLog = Field(default_factory=MboxLog)
    listen: Many[ListenAddress] = Field(default_factory=list)
    """Addresses for HTTP, like `0.0.0.0:80` or `"[::]:80"`. Required unless there is `tls`,
    or every site only passes packets through."""
    tls: Tls | None = None
    """Serves every site over HTTPS."""
    secret_file: KeyFile
    """A file of 64 hex digits, which signs tokens."""
    other_secret_files: Many[KeyFile] = Field(default_factory=list)
    """Secrets whose tokens are also accepted: the last one, or the next."""
    sites: Some[Site]
    trusted_proxies: Many[IpNetwork] = Field(default_factory=list)
    """Peers whose `X-Forwarded-For` and `X-Forwarded-Proto` are believed."""
    proxy_protocol: Many[IpNetwork] = Field(default_factory=list)
    """Peers that begin each connection with a PROXY protocol header, version 1 or 2."""
    asn_file: Annotated[AsData, PlainValidator(_read_as_data), AS_TEXT] | None = None
    """An IP-to-AS table: mmdb, iptoasn, DB-IP, pfx2as or pyasn, plain or compressed."""
    block: BlockList = Field(default_factory=list)
    """Addresses, networks and ASes (like `AS64500`) that get 403 at every site. The eBPF engine
    drops their packets instead."""
    multipath: MultipathSettings | None = None
    """Has several mboxes each see a sender before it gets a token."""
    source_as: SourceAsSettings | None = None
    """Lets an AS register a proxy, which then hands out its senders' tokens."""
    limits: Limits = Field(default_factory=Limits)
    workers: int = Field(default_factory=lambda: len(os.sched_getaffinity(0)), ge=1, le=1024)
    """HTTP processes. By default, one for each CPU that the mbox may use."""
    senders: Senders = Field(default_factory=Senders)
    dry_run: bool = False
    """Reports what would be refused, and refuses nothing."""
    admin: Admin | None = None
    """Metrics, the API and the dashboard."""
    fleet: FleetSettings | None = None
    """Has several mboxes act as one."""
    blocks_file: StatePath = default("blocks.json")
    """Where the blocks are kept that come from the API or the fleet."""

    _numbers: list[int] = PrivateAttr(default_factory=list)
    _site_room: int = 0

    @property
    def front(self) -> "MboxConfig":
        return self

    @property
    def admin_secret(self) -> bytes:
        return self.secret_file.value

    @property
    def numbered(self) -> dict[int, Site]:
        """The sites by the numbers that their rows have, which outlast a reload."""
        return dict(zip(self._numbers or range(len(self.sites)), self.sites, strict=True))

    @property
    def site_room(self) -> int:
        return self._site_room or len(self.sites) + SPARE_SITES

    def renumbered(self, numbers: list[int], site_room: int) -> Self:
        """A copy whose sites have these numbers. `runtime.reloading` chooses them."""
        copy = self.model_copy()
        copy._numbers, copy._site_room = numbers, site_room
        return copy

    @property
    def endpoints(self) -> list[Endpoint]:
        return self.listen + (self.tls.listen if self.tls else [])

    @property
    def secrets(self) -> list[bytes]:
        """The one that signs comes first."""
        return [secret.value for secret in (self.secret_file, *self.other_secret_files)]

    @property
    def as_table(self) -> AsTable | None:
        return self.asn_file.table if self.asn_file else None

    def asks_more_than_a_redirect(self, site: Site) -> bool:
        return bool(
            (self.multipath and site.multipath.enabled)
            or (self.source_as and site.source_as.enabled)
        )

    @property
    def engine(self) -> str:
        """The one that some site asks for by name, or else `auto`."""
        named = {site.tunnel.engine for site in self.sites if site.tunnel}
        return next((engine for engine in ("ebpf", "nfqueue") if engine in named), "auto")

    def enrols(self, site: Site) -> bool:
        """Whether an address that passes the gate needs a row, for packets that we do not relay."""
        return bool(site.passthrough)

    def links(self) -> list[dict[int, Site]]:
        """The sites that have a tunnel, by their number, grouped by CHM."""
        links: dict[Address, dict[int, Site]] = {}
        for number, site in sorted(self.numbered.items()):
            if site.tunnel:
                links.setdefault(site.chm, {})[number] = site
        return list(links.values())

    def warnings(self) -> Findings:
        if self.tls:
            own = (site for site in self.sites if not site.victim_ends)
            yield from self.tls.warnings(name for site in own for name in site.visited_names)
        yield from self._contexts_warnings()
        yield from self.admin.warnings() if self.admin else ()
        if self.dry_run:
            yield ("dry_run",), "nothing is refused, so the sites are not protected"
        for name in ("trusted_proxies", "proxy_protocol"):
            if any(network.prefixlen == 0 for network in getattr(self, name)):
                yield (name,), "anyone who reaches the mbox can claim any address; list your own"
        for number, site in enumerate(self.sites):
            if self.asks_more_than_a_redirect(site) and (remedies := self._leaks(site)):
                leak = "whoever can listen to a client can copy its multipath or source-AS token"
                yield ("sites", number), f"{leak}; {', and '.join(remedies)}"

    def _contexts_warnings(self) -> Findings:
        for number, site in enumerate(self.sites):
            if site.contexts:
                yield from under(place := ("sites", number, "contexts"), site.contexts.warnings())
                if site.victim_ends and self.tls and self.tls.files_for(site.host):
                    danger = "with its certificate for the site, this mbox could pose as the victim"
                    yield place, f"{danger}; remove it, or have clients trust another authority"

    def _leaks(self, site: Site) -> list[str]:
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
            if any(isinstance(entry.what, int) for entry in self.block):
                yield ("block",), message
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
            if site.https_only and not self._has_https:
                yield (*place, "https_only"), "the mbox has no HTTPS; add tls"

    def _link_conflicts(self) -> Findings:
        for number, site in enumerate(self.sites):
            needs = site.tunnel and (site.tunnel.engine == "nfqueue" or site.profile == "paper")
            if needs and self.engine == "ebpf":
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
