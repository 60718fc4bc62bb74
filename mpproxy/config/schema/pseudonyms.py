"""The schema of a site's pseudonyms."""

from typing import Annotated

from pydantic import Field

from mpproxy.config.base import Section, default
from mpproxy.config.values import Duration, FilePath, Many, readable_by
from mpproxy.pki.credential_files import read_public_key, read_revoked


class PseudonymSettings(Section):
    lifetime: Duration = default("1d")
    """How long a pseudonym is good for."""
    public_key_files: Many[Annotated[FilePath, readable_by(read_public_key)]] = Field(
        default_factory=list
    )
    """The public halves of the victim's own signing keys. With them, the mbox issues none."""
    revoked_file: Annotated[FilePath, readable_by(read_revoked)] | None = None
    """Pseudonyms or their ids, one on a line. It is read again when it changes."""
