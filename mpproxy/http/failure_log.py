"""Logs why the mbox could not serve a request, at a rate that no flood can raise."""

import time

import structlog

from mpproxy.http.messages import Request
from mpproxy.http.virtual_hosts import HostMatch

#: Each outcome that is the fault of the origin or of the mbox, and its cause if no better is known.
USUAL_CAUSES = {
    "origin_down": "no origin could be reached",
    "origin_too_slow": "the origin took longer than timeouts.response",
    "origin_insists": "the origin redirects to one of the site's aliases",
    "mbox_full": "the mbox has as many connections as limits.connections or `ulimit -Hn` allows",
    "too_few_mboxes": "fewer mboxes are up than multipath.minimum",
    "as_proxy_down": "the proxy that the client's AS has registered is down",
}
_PERIOD_S = 30.0
_MOST_LINES = 200  # In one period. A thousand sites may share the origin that has failed.


class FailureLog:
    """Logs each cause once in each period, for each site and origin."""

    def __init__(self) -> None:
        self._logged: set[tuple[str | None, str | None, str]] = set()
        self._period_ends = 0.0

    def note(
        self,
        status: int,
        outcome: str,
        cause: str,
        request: Request | None,
        vhost: HostMatch | None,
    ) -> None:
        if (now := time.monotonic()) >= self._period_ends:
            self._period_ends = now + _PERIOD_S
            self._logged.clear()
        site = vhost.site.host if vhost else None
        origin = request.origin if request and request.origin else None
        cause = cause or USUAL_CAUSES[outcome]
        if (site, origin, cause) not in self._logged and len(self._logged) < _MOST_LINES:
            self._logged.add((site, origin, cause))
            structlog.get_logger().warning(
                "a request has failed",
                site=site,
                origin=origin,
                status=status,
                reason=outcome,
                cause=cause,
            )
