"""Tells a client that is caught in a loop of redirects from one that only looks so. No I/O.

A token or a URL carries a count of redirects, which outlives its loop when the link is passed on or
reloaded. So the workers share short notes of the loops that have ended. The table has a fixed size,
and a note that is pushed out costs at worst an error page that a later reload clears.
"""

from mpproxy.auth.tokens import HOP_S, hops_so_far
from mpproxy.config.schema.site import Site
from mpproxy.core.base.units import SECOND
from mpproxy.state.expiring_table import ExpiringTable

_REFUSAL_S = 3600  # Time enough to find a browser's setting for cookies.


class RedirectLoops:
    """One site's view of the notes."""

    def __init__(self, site: Site, notes: ExpiringTable) -> None:
        self._lifetime_s = site.redirect.lifetime // SECOND
        self._notes = notes

    def hops(self, token: str, now_s: int) -> int:
        """Returns how many redirects in a row a client has had, judging by its rejected token."""
        hops = hops_so_far(token, now_s, self._lifetime_s)
        has_admitted = hops > 1 and self._notes.get(token.encode(), now_s) is not None
        return 1 if has_admitted else hops

    def note_admitted(self, token: str, now_s: int) -> None:
        """Notes that a token has let its sender in, so the redirects before it were no loop."""
        if hops_so_far(token, now_s, self._lifetime_s) > 1:
            self._notes.put(token.encode(), now_s + 2 * HOP_S + 1)

    def note_refusal(self, visit: bytes, now_s: int) -> None:
        """Notes that a loop has ended in an error page. `visit` names the client and the URL."""
        self._notes.put(b"refused " + visit, now_s + _REFUSAL_S)

    def take_refusal(self, visit: bytes, now_s: int) -> bool:
        """Whether there is such a note. Each is found only once."""
        if is_noted := self._notes.get(key := b"refused " + visit, now_s) is not None:
            self._notes.put(key, 0)
        return is_noted
