"""One mbox's connection to its fleet."""

import asyncio
import secrets
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import structlog
from redis.exceptions import RedisError

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.fleet.bottleneck_group import BottleneckReport, PeerReports
from mpproxy.fleet.connection import connect, remedy_for
from mpproxy.fleet.heartbeat import Heartbeat
from mpproxy.fleet.replication import ReplicatedMap, Replicator
from mpproxy.runtime.alarms import Alarm
from mpproxy.state.engine_report import EngineReport
from mpproxy.state.fleet_reports import FleetReports
from mpproxy.state.shared_value import SharedValue

_GAP_S, _LONGEST_GAP_S = 0.25, 2.0  # The shortest and the longest time between heartbeats.
_BYTES_A_SECOND = 2 << 20  # The gap grows so that reading the heartbeats stays under this rate.
_RETRY_S = 0.5  # The pause before reconnecting.
_LIFE_S = 3.0  # How long an engine's report stays valid. A heartbeat lasts two gaps longer.
_FORGET_S = 60.0  # A heartbeat this old is deleted from Redis.

_log = structlog.get_logger()


def name_of(config: MboxConfig) -> str:
    """Returns this mbox's name in the fleet: `fleet.name`, or else HOSTNAME@FIRST_ADDRESS."""
    assert config.fleet
    places = [
        *config.endpoints,
        *(front for site in config.sites for front, _, _ in site.passthrough_ports()),
    ]
    return config.fleet.name or f"{socket.gethostname()}@{places[0]}"


class FleetMember:
    """Exchanges heartbeats and replicated maps with the other mboxes.

    `others` has the names of the mboxes whose heartbeats are current.
    """

    def __init__(
        self,
        config: MboxConfig,
        reports: FleetReports,
        engine_report: SharedValue[EngineReport],
        replicas: Sequence[ReplicatedMap],
        bulky: Sequence[ReplicatedMap] = (),
    ) -> None:
        """Each `bulky` map has Redis keys of its own, so that no other map waits behind it."""
        assert config.fleet
        self.name = name_of(config)
        self.is_connected = False
        self.others = list[str]()
        self._settings = config.fleet
        self._reports = reports
        self._engine_report = engine_report
        self._replicas = replicas
        self._bulky = bulky
        self._prefix = f"{{{config.fleet.prefix}}}"
        self._run = secrets.token_hex(8)
        self._lead_s = 0.0
        self._gap_s = _GAP_S
        self._alarm = Alarm("redis")
        self._logged_events: set[str] = set()

    async def run(self) -> None:
        """Stays connected to Redis, and reconnects after any error. Runs until cancelled."""
        while True:
            try:
                await self._run_connection()
            except Exception as error:  # No fault of Redis's may crash the admin process.
                self._alarm.trigger(
                    "the fleet is out of reach; this mbox carries on alone",
                    redis=str(self._settings.redis),
                    cause=str(error) or type(error).__name__,
                    remedy=remedy_for(error, self._settings),
                )
                self.is_connected = False
                self.others = []
                self._reports.peers.publish(PeerReports(float("-inf"), self.name, {}))
            await asyncio.sleep(_RETRY_S)

    async def _run_connection(self) -> None:
        redis = connect(self._settings)
        try:
            self._set_clock(await redis.time(), time.time())
            # Fail now if scripts are not allowed. Otherwise heartbeats would work, but replication
            # would not.
            await redis.eval("return 1", 0)
            replicators = [
                Replicator(redis, self._prefix, self._replicas),
                *(Replicator(redis, f"{self._prefix}:{each.name}", [each]) for each in self._bulky),
            ]
            due = 0.0
            beats = 0
            while True:
                if time.monotonic() >= due:
                    await self._exchange_heartbeats(redis, is_first=not beats)
                    due = time.monotonic() + self._gap_s
                    beats += 1
                are_behind = [await replicator.step() for replicator in replicators]
                if not any(are_behind):
                    await asyncio.sleep(min(due - time.monotonic(), _GAP_S))
        finally:
            with suppress(RedisError, OSError):
                await redis.aclose()

    def _set_clock(self, redis_time: tuple[int, int], our_time: float) -> None:
        """Records how far Redis's clock is ahead of ours."""
        self._lead_s = redis_time[0] + redis_time[1] / 1e6 - our_time

    async def _exchange_heartbeats(self, redis: Any, *, is_first: bool) -> None:
        """Writes our heartbeat, reads the others', and publishes their reports to our processes."""
        key = f"{self._prefix}:members"
        reports = self._reports
        began = time.time()
        is_engine_up = time.monotonic() - self._engine_report.read().at_s < _LIFE_S
        notes = [*(reports.links.read() if is_engine_up else ()), *reports.origins.read()]
        own = Heartbeat.of(
            self._run, began + self._lead_s, _LIFE_S + 2 * self._gap_s, notes, self._lead_s
        )
        pipe = redis.pipeline().time().hgetall(key).hset(key, self.name, own.model_dump_json())
        redis_time, beats, _ = await pipe.execute()
        # Only a quick round trip measures the clock offset accurately.
        if (took_s := time.time() - began) < _GAP_S / 4:
            self._set_clock(redis_time, began + took_s / 2)
        size = sum(map(len, beats.values()))
        self._gap_s = min(max(_GAP_S, size / _BYTES_A_SECOND), _LONGEST_GAP_S)
        heard, gone = self._read(beats, redis_time[0] + redis_time[1] / 1e6, is_first)
        reports.peers.publish(PeerReports(time.monotonic(), self.name, heard))
        if gone:
            await redis.hdel(key, *gone)
        if not self.is_connected or sorted(heard) != self.others:
            self.is_connected = True
            self.others = sorted(heard)
            self._alarm.clear("the fleet is within reach again")
            _log.info("the fleet", name=self.name, others=self.others)

    def _read(
        self, beats: dict[str, str], now: float, is_first: bool
    ) -> tuple[dict[str, list[BottleneckReport]], list[str]]:
        """Returns the reports of each live mbox, and the names whose heartbeats can be deleted.

        In the first exchange, a heartbeat under our own name may be from our previous run.
        """
        heard, gone = {}, []
        for name, text in beats.items():
            try:
                beat = Heartbeat.model_validate_json(text)
                if name == self.name:
                    if beat.run != self._run and not is_first:
                        self._log_once("another mbox has this one's name", "give each a fleet.name")
                elif now - beat.at < beat.life_s:
                    heard[name] = beat.read_reports(self._lead_s)
                elif now - beat.at > _FORGET_S:
                    gone.append(name)
            except ValueError:
                self._log_once("another mbox cannot be understood", "run one version on all")
        return heard, gone

    def _log_once(self, event: str, remedy: str) -> None:
        if event not in self._logged_events:
            self._logged_events.add(event)
            _log.error(event, remedy=remedy)
