"""The process that runs the control tick for every site's requests."""

import socket
import time
from collections.abc import Callable

import structlog

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.core.base.units import SECOND
from mpproxy.core.fleet.bottleneck_group import BottleneckReport
from mpproxy.core.requests.admission import TICK_S
from mpproxy.core.requests.controller import RequestController
from mpproxy.core.shares.allocator import Allocator
from mpproxy.proxy.credentials import Common
from mpproxy.runtime.allocators import allocator_for
from mpproxy.runtime.config_watcher import ConfigWatcher
from mpproxy.runtime.fleet_setup import bottleneck_group_for, fleet_hash, origin_topic
from mpproxy.state.shared import Shared

_DIVIDE_S = 0.1
_DIVIDE_SHARE = 10  # A large table is divided less often, so that requests keep most of the time.
_QUIET_S = 15.0
_TELL_S = 0.25
_NOTE_LIFE_S = 3.0

_log = structlog.get_logger()


def run_controllers(common: Common, channel: socket.socket, ready: Callable[[], None]) -> None:
    """Runs until it is killed. It has nothing to tidy up."""
    shared, tell_at = common.shared, 0.0
    config_watcher, sites = ConfigWatcher(shared, ready), _arrange(common.config, shared, {})
    ready()
    while True:
        shared.governor_at[0] = time.monotonic()
        time.sleep(TICK_S)
        for config in config_watcher.news():
            sites = _arrange(config.front, shared, sites)
        for site in sites.values():
            site.tick(time.monotonic())
        if common.config.fleet and (now := time.monotonic()) >= tell_at:
            tell_at = now + _TELL_S
            shared.origin_notes.publish([n for site in sites.values() if (n := site.note(now))])


def _arrange(
    config: MboxConfig, shared: Shared, old: dict[str, "_ControlledSite"]
) -> dict[str, "_ControlledSite"]:
    sites = {}
    for number, site in config.numbered.items():
        if "requests" in site.police:
            sites[site.host] = old.get(site.host) or _ControlledSite(
                config, shared, number, site.host
            )
            sites[site.host].apply_config(config, site)
    return sites


class _ControlledSite:
    def __init__(self, config: MboxConfig, shared: Shared, number: int, host: str) -> None:
        self._board, initial_shares = shared.boards[number], shared.initial_shares[number]
        self._governor = RequestController(
            number, shared.table, self._board, initial_shares, Allocator(), time.monotonic()
        )
        self._group = bottleneck_group_for(config, (), None)
        self._governor.fleet_allocator = self._group.fleet_allocator if self._group else None
        self._number, self._host, self._shared = number, host, shared
        self._divide_at = 0.0
        self._was_overloaded = False
        self._quiet_until = 0.0

    def apply_config(self, config: MboxConfig, site: Site) -> None:
        self._governor.allocator = allocator_for(config, site)
        self._governor.estimator.is_dry = config.dry_run
        if self._group:
            self._group.topics = [origin_topic(site)]
            self._group.fleet_allocator.keyed_hash = fleet_hash(config)

    def note(self, now: float) -> BottleneckReport | None:
        is_fresh = self._group and now - self._group.fleet_allocator.due_s < _NOTE_LIFE_S
        return self._group.note(0) if self._group and is_fresh else None

    def tick(self, now: float) -> None:
        if now - max(self._board.alive_at) > _QUIET_S and not self._was_overloaded:
            self._board.limits.is_strict = False
            return
        governor, estimator = self._governor, self._governor.estimator
        if self._group:
            self._group.hear(self._shared.heard.read(), int(now * SECOND), 0)
        before = estimator.limit, estimator.heavy_limit
        governor.estimate(now)
        if (limits := (estimator.limit, estimator.heavy_limit)) != before:
            _log.debug("origin limit", site=self._host, limit=limits[0], heavy_limit=limits[1])
        is_short = estimator.overloaded or governor.is_short_jointly
        if now >= self._divide_at and (is_short or governor.held_for(now) < 1):
            governor.divide(now)
            self._divide_at = now + max(_DIVIDE_S, _DIVIDE_SHARE * (time.monotonic() - now))
        if is_short:
            self._shared.pressure.press(self._number, int(now * SECOND))
        if estimator.overloaded != self._was_overloaded and now >= self._quiet_until:
            self._was_overloaded, self._quiet_until = estimator.overloaded, now + 5
            if estimator.overloaded:
                _log.warning("the origin is overloaded", site=self._host, limit=estimator.limit)
            else:
                _log.info("the origin keeps up again", site=self._host)
