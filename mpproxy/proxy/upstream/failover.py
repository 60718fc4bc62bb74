"""A site's origins, in the order to try them. One that fails is passed over for a while."""

import asyncio
from collections.abc import Iterable

import structlog

from mpproxy.proxy.upstream.pool import Pool
from mpproxy.system.throttle import Throttle

_DOWN_S = 5.0  # How long an origin that has failed is tried only after all the others.

_log = structlog.get_logger()


class Failover:
    """One worker's record of which of a site's origins are down. Each origin has a `Pool`."""

    def __init__(self, host: str, pools: list[Pool]) -> None:
        self._host = host
        self._pools = pools
        self.loop = asyncio.get_running_loop()
        self._retry_at: dict[Pool, float] = {}
        self._throttle = Throttle()
        self._logged_down: set[Pool] = set()  # Those whose recovery is to be logged.

    def in_order(self, now: float) -> Iterable[Pool]:
        """Returns the pools to try: those that are up or are due a retry, and then the rest."""
        if not self._retry_at:
            return self._pools
        up: list[Pool] = []
        down: list[Pool] = []
        for pool in self._pools:
            is_up = self._retry_at.get(pool, now) <= now
            if is_up and not up and pool in self._retry_at:
                self._retry_at[pool] = now + _DOWN_S  # Only this request probes the origin.
            (up if is_up else down).append(pool)
        return up + down

    def is_down(self, pool: Pool) -> bool:
        return pool in self._retry_at

    def failed(self, pool: Pool, cause: str, now: float) -> None:
        """Marks an origin as down, after a failure to connect."""
        self._retry_at[pool] = now + _DOWN_S
        if self._throttle.allows(pool):
            self._logged_down.add(pool)
            _log.warning("an origin is down", site=self._host, origin=str(pool.origin), cause=cause)

    def worked(self, pool: Pool) -> None:
        """Marks an origin as up, after a successful connection."""
        if self._retry_at.pop(pool, None) and pool in self._logged_down:
            self._logged_down.remove(pool)
            _log.info("an origin is up again", site=self._host, origin=str(pool.origin))
