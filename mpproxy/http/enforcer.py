"""The one place that decides whether a verdict against a client is carried out.

The gate, admission and the connection limiter judge in the same way whether or not this is a dry
run. Each asks here before it acts against a sender. Errors, such as an unknown host, and the
mbox's protection of itself do not come here.
"""

from mpproxy.http.client_address import ClientInfo
from mpproxy.http.outcomes import Outcomes
from mpproxy.http.virtual_hosts import HostMatch


class Enforcer:
    """Knows whether this is a dry run, and counts the refusals that a dry run waives."""

    def __init__(self, outcomes: Outcomes) -> None:
        self._outcomes = outcomes
        #: False in a dry run. Actions that have no outcome to count read this directly: holding a
        #: request in the queue, pacing an upload, cutting a connection and banning a sender.
        self.is_enforcing = True

    def enforce(self, outcome: str, client: ClientInfo, vhost: HostMatch | None = None) -> bool:
        """True if the caller must refuse the client. If not, the refusal has been counted."""
        if not self.is_enforcing:
            self._outcomes.record_spared(client, vhost, outcome)
        return self.is_enforcing
