"""The schema of a site's pseudonyms."""

from typing import Annotated

from pydantic import Field

from mpproxy.config.base import Section, default
from mpproxy.config.values import Duration, FilePath, Many, readable_by
from mpproxy.pki.credential_files import read_public_key, read_revoked


class PseudonymSettings(Section):
    """How one site issues, verifies and revokes pseudonyms."""

    lifetime: Duration = default("1d")
    """A new pseudonym is valid for this long."""
    public_key_files: Many[Annotated[FilePath, readable_by(read_public_key)]] = Field(
        default_factory=list
    )
    """The mbox verifies pseudonyms with these public keys, whose private halves stay at the victim.
    If any is set, the mbox issues no pseudonyms itself."""
    revoked_file: Annotated[FilePath, readable_by(read_revoked)] | None = None
    """This file lists revoked pseudonyms or their ids, one on each line. It is read again when it
    changes."""
