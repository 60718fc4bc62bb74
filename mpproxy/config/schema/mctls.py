"""The schema of a site's multi-context TLS."""

import time
from typing import Annotated

from pydantic import Field

from mpproxy.config.base import Findings, Section
from mpproxy.config.values import FilePath, Many, PeerAddress, Some, readable_by
from mpproxy.pki.mctls_policy import SIGN_COMMAND, listed_identity, read_policy, read_policy_for

_EXPIRY_WARNING_S = 3 * 86400


class MctlsSettings(Section):
    """A site's multi-context TLS, at an mbox or at the victim's end."""

    policy_files: Some[Annotated[FilePath, readable_by(read_policy)]]
    """These files hold context policies that `mpproxy contexts sign` wrote. An mbox presents the
    first to clients, and the victim accepts any of them. The files are read again when they
    change."""
    victim: Many[PeerAddress] = Field(default_factory=list)
    """An mbox relays sessions to the victim's end at these addresses, like `198.51.100.7:443`,
    using the first that is up. Leave this out at the victim's end itself."""
    pass_https: bool = True
    """If true, ordinary HTTPS that the mbox cannot terminate is relayed to the victim's end, still
    encrypted."""

    def conflicts(self, host: str, secrets: list[bytes]) -> Findings:
        """Checks that each policy is for `host`, and at an mbox that the first allows this mbox."""
        try:
            policies = [read_policy_for(host, path) for path in self.policy_files]
            if self.victim:
                listed_identity(policies[0], secrets)
        except ValueError as error:
            yield ("policy_files",), str(error)

    def warnings(self) -> Findings:
        for number, path in enumerate(self.policy_files):
            if (left_s := read_policy(path).expiry_s - time.time()) < _EXPIRY_WARNING_S:
                when = "it expires within 3 days" if left_s > 0 else "it has expired"
                yield ("policy_files", number), f"{when}; renew it with {SIGN_COMMAND}"
