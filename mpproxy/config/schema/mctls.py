"""The schema of a site's multi-context TLS."""

import time
from typing import Annotated

from pydantic import Field

from mpproxy.config.base import Findings, Section
from mpproxy.config.values import FilePath, Many, PeerAddress, Some, readable_by
from mpproxy.pki.mctls_policy import SIGN_COMMAND, listed_identity, read_policy, read_policy_for

_SOON_S = 3 * 86400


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
                yield ("policy_files", number), f"{when}; renew it with {SIGN_COMMAND}"
