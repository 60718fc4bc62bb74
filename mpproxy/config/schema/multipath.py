"""The schema of multipath proofs: the deployment's mboxes, and each site's use of them."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, ValidationInfo

from mpproxy.config.base import Findings, Reachable, Section
from mpproxy.config.listeners import ListenAddress
from mpproxy.config.values import AS_TEXT, LOWER_CASE, PeerAddress, Some, parsed, resolve_path
from mpproxy.core.senders.identity import Sender
from mpproxy.routing.diversity import choose
from mpproxy.routing.paths import Hops, Paths, open_paths
from mpproxy.routing.tables import AsTable

MOST_MBOXES = 64
# Browsers give up at 20 redirects. With this many, two attempts at a proof stay under that.
MOST_ATTESTATIONS = 7


def _parse_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,31}", text):
        raise ValueError(f'"{text}" cannot name an mbox; use up to 32 letters, digits and _.-')
    return text.lower()


MboxName = Annotated[str, parsed(_parse_name)]


@dataclass(frozen=True)
class PathData:
    """A `paths_file` setting: the file's path, and the routes or traces that were read from it."""

    path: Path
    paths: Paths = field(compare=False)

    def __str__(self) -> str:
        return str(self.path)


def _read_paths(value: Any, info: ValidationInfo) -> PathData:
    return PathData(path := resolve_path(value, info), open_paths(path))


class MultipathMember(Reachable):
    """One mbox that takes part in multipath proofs."""

    health: PeerAddress
    """The other mboxes send health checks to this address and port, like `203.0.113.5:7900`. It
    must lead to that mbox's `multipath.listen`."""
    paths_file: Annotated[PathData, PlainValidator(_read_paths), AS_TEXT] | None = None
    """This file gives that mbox's paths to senders, so that mboxes with disjoint paths can be
    chosen. It is an MRT table dump or traceroute's output, plain or compressed."""


class MultipathSettings(Section):
    """The mboxes that take part in multipath proofs, and which of them this one is."""

    name: MboxName
    """This mbox has this name under `multipath.mboxes`."""
    listen: Some[ListenAddress]
    """This mbox answers the other mboxes' health checks on these addresses, like `0.0.0.0:7900`."""
    mboxes: dict[MboxName, MultipathMember]
    """This section lists every mbox by name, including this one. All of them must have the same
    list, path data and `secret_file`."""

    def paths_to(self, sender: Sender, as_table: AsTable | None) -> dict[str, Hops]:
        """Returns each mbox's path to the sender, which is empty if it is not known."""
        return {
            name: member.paths_file.paths.to(sender.address, as_table) if member.paths_file else ()
            for name, member in self.mboxes.items()
        }

    def choose(
        self, sender: Sender, count: int, as_table: AsTable | None, down: Collection[str] = ()
    ) -> list[str]:
        """Chooses up to `count` mboxes that are up, whose paths to the sender overlap least."""
        paths = self.paths_to(sender, as_table)
        return choose({name: paths[name] for name in paths if name not in down}, count, sender.key)

    def conflicts(self, has_tls: bool) -> Findings:
        if self.name not in self.mboxes:
            yield ("name",), f"it is not under mboxes; write one of {', '.join(self.mboxes)}"
        if not 2 <= len(self.mboxes) <= MOST_MBOXES:
            yield ("mboxes",), f"list from 2 to {MOST_MBOXES} mboxes, this one too"
        owners: dict[object, str] = {}
        for name, member in self.mboxes.items():
            for place in (*member.url, *member.ipv6_url, member.health):
                if owners.setdefault(place, name) != name:
                    yield ("mboxes", name), f"{owners[place]} has {place} too; each needs its own"
            if has_tls and not member.is_secure:
                yield ("mboxes", name, "url"), "HTTPS visitors need an https:// one; add it"


class SiteMultipath(Section):
    """How one site uses multipath proofs."""

    enabled: bool = True
    """If true, the site requires multipath proofs whenever the mbox has a `multipath` section."""
    count: int = Field(default=3, ge=2, le=MOST_ATTESTATIONS)
    """This many mboxes must each see a sender before it gets a token. The default is lowered to 2
    if there are only 2 mboxes."""
    minimum: int = Field(default=2, ge=1, le=MOST_ATTESTATIONS)
    """While some mboxes are down, a proof from this many is enough. If fewer are up, a sender that
    has no token gets 503."""
    fallback: Annotated[Literal["page", "redirect"], LOWER_CASE] = "page"
    """This decides what a client gets if the mboxes see it at different addresses. `page` answers
    403, and `redirect` gives it a [weak token](proofs.md#weak-requests)."""

    def conflicts(self, mboxes: int) -> Findings:
        if self.count > mboxes and "count" in self.model_fields_set:
            yield ("count",), f"there are only {mboxes} mboxes; write that at most"
        elif self.minimum > (count := min(self.count, mboxes)):
            yield ("minimum",), f"it is more than count; write {count} at most"
