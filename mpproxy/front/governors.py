"""The process that runs the control tick for every site's requests."""

import socket
import time
from collections.abc import Callable

import structlog

from mpproxy.config.mbox import MboxConfig
from mpproxy.core.admission import TICK_S
from mpproxy.core.governor import Governor
from mpproxy.core.shared import Shared
from mpproxy.core.units import SECOND

_DIVIDE_S = 0.1
_DIVIDE_SHARE = 10  # A large table is divided less often, so that requests keep most of the time.
_QUIET_S = 15.0

_log = structlog.get_logger()


def run_governors(
    config: MboxConfig, shared: Shared, channel: socket.socket, ready: Callable[[], None]
) -> None:
    """Runs until it is killed. It has nothing to tidy up."""
    sites = [
        _Site(config, shared, number)
        for number, site in enumerate(config.sites)
        if "requests" in site.police
    ]
    ready()
    while True:
        time.sleep(TICK_S)
        for site in sites:
            site.tick(time.monotonic())


class _Site:
    def __init__(self, config: MboxConfig, shared: Shared, number: int) -> None:
        site, self._board = config.sites[number], shared.boards[number]
        self._governor = Governor(
            number,
            shared.table,
            self._board,
            shared.first_shares[number],
            site.allotment(config.senders.ipv6_estate_shares),
            time.monotonic(),
        )
        self._number, self._host, self._pressure = number, site.host, shared.pressure
        self._divide_at = 0.0
        self._was_overloaded = False
        self._quiet_until = 0.0

    def tick(self, now: float) -> None:
        if now - max(self._board.alive_at) > _QUIET_S and not self._was_overloaded:
            return
        governor, estimator = self._governor, self._governor.estimator
        before = estimator.limit, estimator.heavy_limit
        governor.estimate(now)
        if (limits := (estimator.limit, estimator.heavy_limit)) != before:
            _log.debug("origin limit", site=self._host, limit=limits[0], heavy_limit=limits[1])
        if now >= self._divide_at and (estimator.overloaded or governor.held_for(now) < 1):
            governor.divide(now)
            self._divide_at = now + max(_DIVIDE_S, _DIVIDE_SHARE * (time.monotonic() - now))
        if estimator.overloaded:
            self._pressure.press(self._number, int(now * SECOND))
        if estimator.overloaded != self._was_overloaded and now >= self._quiet_until:
            self._was_overloaded, self._quiet_until = estimator.overloaded, now + 5
            if estimator.overloaded:
                _log.warning("the origin is overloaded", site=self._host, limit=estimator.limit)
            else:
                _log.info("the origin keeps up again", site=self._host)
