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
from mpproxy.pki.rpki_cache import read_locator

LONGEST_KEY_S = 86400


def read_pinned(path: Path) -> Registration:
    """Raises ValueError."""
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


def _is_sensible(interval_ns: int) -> int:
    if not SECOND <= interval_ns <= LONGEST_KEY_S * SECOND:
        raise ValueError('out of range; write from "1s" to "1d"')
    return interval_ns


class SourceAsSettings(Section):
    key_file: KeyFile
    """64 hex digits, the same on every mbox. ASes know the deployment by it, so never change it."""
    tals: Many[Annotated[FilePath, readable_by(read_locator)]] = Field(default_factory=list)
    """Trust anchor locators. With none, no upload is accepted."""
    cache: Annotated[FilePath, AfterValidator(_is_folder)] | None = None
    """The folder of certificates and CRLs that your RPKI validator keeps. Needed with `tals`."""
    folder: StatePath = default("registrations")
    """Where this mbox keeps the registrations that it has accepted."""
    pinned: Many[Annotated[FilePath, readable_by(read_pinned)]] = Field(default_factory=list)
    """Registration files that you trust with no signature."""
    allow_control: Many[IpNetwork] = Field(default_factory=list)
    """Where a proxy's control address may be, besides inside its own prefixes."""
    revalidate: Annotated[Duration, AfterValidator(_is_sensible)] = default("10m")
    """How often every registration is validated again."""
    rekey: Annotated[Duration, AfterValidator(_is_sensible)] = default("1h")
    """How often the key that is shared with each proxy is replaced."""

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


class SiteSourceAs(Section):
    enabled: bool = True
    """Whether this site uses the mbox's `source_as`."""
    when_down: Annotated[Literal["refuse", "weaker"], LOWER_CASE] = "refuse"
    """While an AS's proxy is down, its senders that have no token get 503, or a weak token."""
    bodies: Annotated[Literal["follow", "refuse"], LOWER_CASE] = "follow"
    """A request's body follows a redirect, to the AS's proxy too. `refuse` answers 403 instead."""
