"""The schema of a site's multi-context TLS."""

import time
from pathlib import Path
from typing import Annotated

from pydantic import Field

from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.policy import ContextPolicy
from mpproxy.auth.peer_keys import Identity
from mpproxy.config.base import Findings, Section
from mpproxy.config.document import read_text
from mpproxy.config.values import FilePath, Many, PeerAddress, Some, readable_by

_SIGN = "`mpproxy contexts sign`"
_SOON_S = 3 * 86400


def mbox_identity(secret: bytes) -> Identity:
    return Identity(secret, "contexts")


def read_policy(path: Path) -> ContextPolicy:
    """Raises ValueError."""
    try:
        policy = ContextPolicy.decode(read_text(path))
        policy.check_signature()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; {_SIGN} makes one") from None
    except ContextError as error:
        raise ValueError(f"{path}: {error}; make it again with {_SIGN}") from None
    return policy


def read_policy_for(host: str, path: Path) -> ContextPolicy:
    if (policy := read_policy(path)).site != host:
        raise ValueError(f"{path} is for {policy.site!r}; sign one for {host}")
    return policy


def listed_identity(policy: ContextPolicy, secrets: list[bytes]) -> Identity:
    """Of any of the mbox's secrets, so that it can change them before or after the policy."""
    identities = list(map(mbox_identity, secrets))
    if listed := [identity for identity in identities if identity.public in policy.mboxes]:
        return listed[0]
    key = identities[0].public.hex()
    raise ValueError(f"the policy does not allow this mbox; have it signed with --mbox {key}")


class MctlsSettings(Section):
    policy_files: Some[Annotated[FilePath, readable_by(read_policy)]]
    """What `mpproxy contexts sign` wrote. An mbox shows the first, and the victim honours each.
    They are read again when they change."""
    victim: Many[PeerAddress] = Field(default_factory=list)
    """At an mbox: where the victim's end listens, like `198.51.100.7:443`. Of several, the first
    that is up. Without it, this is the victim's end."""
    pass_https: bool = True
    """Ordinary HTTPS that the mbox cannot terminate goes to the victim's end, unread."""

    def conflicts(self, host: str, secrets: list[bytes]) -> Findings:
        try:
            policies = [read_policy_for(host, path) for path in self.policy_files]
            if self.victim:
                listed_identity(policies[0], secrets)
        except ValueError as error:
            yield ("policy_files",), str(error)

    def warnings(self) -> Findings:
        for number, path in enumerate(self.policy_files):
            if (left_s := read_policy(path).expiry_s - time.time()) < _SOON_S:
                when = "it expires within 3 days" if left_s > 0 else "it has expired"
                yield ("policy_files", number), f"{when}; renew it with {_SIGN}"
