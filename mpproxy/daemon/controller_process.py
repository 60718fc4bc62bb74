"""The process that runs the control tick for every site's requests."""

import socket
import time
from collections.abc import Callable

import structlog

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.core.base.units import SECOND
from mpproxy.core.fleet.bottleneck_group import Note
from mpproxy.core.requests.admission import TICK_S
from mpproxy.core.requests.controller import Governor
from mpproxy.core.shares.allocator import Allotment
from mpproxy.proxy.credentials import Common
from mpproxy.runtime.config_watcher import Following
from mpproxy.runtime.fleet_setup import fleet_scatter, liaison_for, origin_topic
from mpproxy.state.shared import Shared

_DIVIDE_S = 0.1
_DIVIDE_SHARE = 10  # A large table is divided less often, so that requests keep most of the time.
_QUIET_S = 15.0
_TELL_S = 0.25
_NOTE_LIFE_S = 3.0

_log = structlog.get_logger()


def run_governors(common: Common, channel: socket.socket, ready: Callable[[], None]) -> None:
    """Runs until it is killed. It has nothing to tidy up."""
    shared, tell_at = common.shared, 0.0
    following, sites = Following(shared, ready), _arrange(common.config, shared, {})
    ready()
    while True:
        shared.governor_at[0] = time.monotonic()
        time.sleep(TICK_S)
        for config in following.news():
            sites = _arrange(config.front, shared, sites)
        for site in sites.values():
            site.tick(time.monotonic())
        if common.config.fleet and (now := time.monotonic()) >= tell_at:
            tell_at = now + _TELL_S
            shared.origin_notes.publish([n for site in sites.values() if (n := site.note(now))])


def _arrange(config: MboxConfig, shared: Shared, old: dict[str, "_Site"]) -> dict[str, "_Site"]:
    sites = {}
    for number, site in config.numbered.items():
        if "requests" in site.police:
            sites[site.host] = old.get(site.host) or _Site(config, shared, number, site.host)
            sites[site.host].take_up(config, site)
    return sites


class _Site:
    def __init__(self, config: MboxConfig, shared: Shared, number: int, host: str) -> None:
        self._board, first_shares = shared.boards[number], shared.first_shares[number]
        self._governor = Governor(
            number, shared.table, self._board, first_shares, Allotment(), time.monotonic()
        )
        self._liaison = liaison_for(config, (), None)
        self._governor.joint = self._liaison.joint if self._liaison else None
        self._number, self._host, self._shared = number, host, shared
        self._divide_at = 0.0
        self._was_overloaded = False
        self._quiet_until = 0.0

    def take_up(self, config: MboxConfig, site: Site) -> None:
        self._governor.allotment = site.allotment(config.senders.ipv6_estate_shares)
        self._governor.estimator.is_dry = config.dry_run
        if self._liaison:
            self._liaison.topics = [origin_topic(site)]
            self._liaison.joint.scatter = fleet_scatter(config)

    def note(self, now: float) -> Note | None:
        is_fresh = self._liaison and now - self._liaison.joint.due_s < _NOTE_LIFE_S
        return self._liaison.note(0) if self._liaison and is_fresh else None

    def tick(self, now: float) -> None:
        if now - max(self._board.alive_at) > _QUIET_S and not self._was_overloaded:
            self._board.orders.is_strict = False
            return
        governor, estimator = self._governor, self._governor.estimator
        if self._liaison:
            self._liaison.hear(self._shared.heard.read(), int(now * SECOND), 0)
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
