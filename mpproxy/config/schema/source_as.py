"""The schema of source-AS proofs at the mbox."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from mpproxy.auth.peer_keys import Identity
from mpproxy.auth.refusals import CheckFailed
from mpproxy.config.base import Findings, Section, default
from mpproxy.config.schema.registration import Registration
from mpproxy.config.values import (
    LOWER_CASE,
    Duration,
    FilePath,
    IpNetwork,
    KeyFile,
    Many,
    StatePath,
    readable_by,
)
from mpproxy.core.base.units import SECOND
from mpproxy.pki.rpki_cache import USUAL_CACHE, RpkiCache, read_locator

LONGEST_KEY_S = 86400  # The upper bound of `rekey` and of `revalidate`.


def read_pinned(path: Path) -> Registration:
    """Reads a registration that the operator trusts with no signature. Raises ValueError."""
    try:
        return Registration.parse(path.read_bytes())
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; correct the path") from None
    except CheckFailed as refusal:
        raise ValueError(f"{path}: {refusal.detail}; ask its AS for another") from None


def _is_folder(path: Path) -> Path:
    if not path.is_dir():
        raise ValueError(f"{path} is not a folder; give the one that rpki-client fills")
    return path


def _interval_in_range(interval_ns: int) -> int:
    if not SECOND <= interval_ns <= LONGEST_KEY_S * SECOND:
        raise ValueError('out of range; write from "1s" to "1d"')
    return interval_ns


class SourceAsSettings(Section):
    """How an mbox accepts registrations from ASes, and works with their proxies."""

    key_file: KeyFile
    """This file holds the deployment's key, as 64 hex digits, and must be the same on every mbox.
    ASes address their registrations to this key, so never change it."""
    tals: Many[Annotated[FilePath, readable_by(read_locator)]] = Field(default_factory=list)
    """Registrations are validated up to the RPKI trust anchors that these TAL (trust anchor
    locator) files name. Without any, no upload is accepted."""
    cache: Annotated[FilePath, AfterValidator(_is_folder)] | None = None
    """Your RPKI validator keeps its certificates and CRLs (revocation lists) in this folder. It is
    required with `tals`."""
    folder: StatePath = default("registrations")
    """The mbox saves the registrations that it has accepted in this folder."""
    pinned: Many[Annotated[FilePath, readable_by(read_pinned)]] = Field(default_factory=list)
    """The mbox trusts these registration files without an RPKI signature."""
    allow_control: Many[IpNetwork] = Field(default_factory=list)
    """A proxy's control address may be in these networks, as well as in the proxy's own
    prefixes."""
    revalidate: Annotated[Duration, AfterValidator(_interval_in_range)] = default("10m")
    """Every registration is validated again this often."""
    rekey: Annotated[Duration, AfterValidator(_interval_in_range)] = default("1h")
    """The key that the mbox shares with each proxy is replaced this often."""

    @property
    def identity(self) -> Identity:
        return Identity(self.key_file.value)

    def conflicts(self) -> Findings:
        if self.tals and not self.cache:
            yield ("tals",), "validation needs certificates and CRLs; add cache"
        if not (self.tals or self.pinned):
            yield (), "no AS could register; add tals and cache, or pinned"
        for number, path in enumerate(self.pinned):
            if read_pinned(path).deployment != (ours := self.identity.public):
                yield ("pinned", number), f"it is for another deployment; this one is {ours.hex()}"

    def warnings(self) -> Findings:
        for tal in self.tals:
            if self.cache and not RpkiCache(self.cache).has_anchor(tal):
                fault = f"it lacks the trust anchor of {tal.name}, so uploads under it fail"
                yield ("cache",), f"{fault}; run rpki-client, which fills {USUAL_CACHE}"


class SiteSourceAs(Section):
    """How one site uses source-AS proofs."""

    enabled: bool = True
    """If true, the site uses source-AS proofs whenever the mbox has a `source_as` section."""
    when_down: Annotated[Literal["refuse", "weaker"], LOWER_CASE] = "refuse"
    """This decides what a sender with no token gets while its AS's proxy is down. `refuse` answers
    503, and `weaker` gives it a [weak token](proofs.md#weak-requests)."""
    bodies: Annotated[Literal["follow", "refuse"], LOWER_CASE] = "follow"
    """This decides what happens when a request with a body needs a proof. `follow` redirects it, so
    the client sends the body to the AS's proxy too. `refuse` answers 403."""
