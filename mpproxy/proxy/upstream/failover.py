"""A site's origins, in the order to try them. One that fails is passed over for a while."""

import asyncio
from collections.abc import Iterable

import structlog

from mpproxy.proxy.upstream.pool import Pool
from mpproxy.system.throttle import Throttle

_DOWN_S = 5.0

_log = structlog.get_logger()


class Failover:
    def __init__(self, host: str, pools: list[Pool]) -> None:
        self._host, self._pools, self.loop = host, pools, asyncio.get_running_loop()
        self._retry_at: dict[Pool, float] = {}
        self._throttle = Throttle()
        self._owed_good_news: set[Pool] = set()

    def in_order(self, now: float) -> Iterable[Pool]:
        if not self._retry_at:
            return self._pools
        up: list[Pool] = []
        down: list[Pool] = []
        for pool in self._pools:
            is_up = self._retry_at.get(pool, now) <= now
            if is_up and not up and pool in self._retry_at:
                self._retry_at[pool] = now + _DOWN_S  # This request tries it. The rest need not.
            (up if is_up else down).append(pool)
        return up + down

    def is_down(self, pool: Pool) -> bool:
        return pool in self._retry_at

    def failed(self, pool: Pool, cause: str, now: float) -> None:
        self._retry_at[pool] = now + _DOWN_S
        if self._throttle.allows(pool):
            self._owed_good_news.add(pool)
            _log.warning("an origin is down", site=self._host, origin=str(pool.origin), cause=cause)

    def worked(self, pool: Pool) -> None:
        if self._retry_at.pop(pool, None) and pool in self._owed_good_news:
            self._owed_good_news.remove(pool)
            _log.info("an origin is up again", site=self._host, origin=str(pool.origin))
