"""One mbox's connection to its fleet."""

import asyncio
import secrets
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import structlog
from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from mpproxy.config.schema.admin import FleetSettings
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.fleet.bottleneck_group import BottleneckReport, PeerReports
from mpproxy.fleet.heartbeat import Heartbeat
from mpproxy.fleet.replication import ReplicatedMap, Replicator
from mpproxy.pki.credential_files import read_value
from mpproxy.state.engine_report import EngineReport
from mpproxy.state.fleet_reports import FleetReports
from mpproxy.state.shared_value import SharedValue

_GAP_S, _LONGEST_GAP_S = 0.25, 2.0
_BYTES_A_SECOND = 2 << 20  # Large summaries are exchanged less often.
_PATIENCE_S, _RETRY_S = 2.0, 0.5
_LIFE_S, _FORGET_S = 3.0, 60.0

_log = structlog.get_logger()


def name_of(config: MboxConfig) -> str:
    assert config.fleet
    places = [
        *config.endpoints,
        *(front for site in config.sites for front, _, _ in site.passthrough_ports()),
    ]
    return config.fleet.name or f"{socket.gethostname()}@{places[0]}"


def connect(settings: FleetSettings) -> Any:
    """Raises ValueError. Nothing is sent until the first command."""
    url = settings.redis
    return Redis(
        host=url.place.host,
        port=url.place.port,
        db=url.database,
        username=url.username,
        password=read_value(settings.password_file) if settings.password_file else url.password,
        ssl=url.is_secure,
        ssl_ca_certs=str(settings.ca_file) if settings.ca_file else None,
        ssl_check_hostname=True,
        socket_timeout=_PATIENCE_S,
        socket_connect_timeout=_PATIENCE_S,
        retry=Retry(NoBackoff(), 0),  # After any break, we must read everything again.
        decode_responses=True,
        encoding_errors="replace",
    )


class FleetMember:
    def __init__(
        self,
        config: MboxConfig,
        reports: FleetReports,
        engine_report: SharedValue[EngineReport],
        replicas: Sequence[ReplicatedMap],
    ) -> None:
        assert config.fleet
        self.name, self.is_connected, self.others = name_of(config), False, list[str]()
        self._settings = config.fleet
        self._reports = reports
        self._engine_report = engine_report
        self._replicas = replicas
        self._prefix, self._run = f"{{{config.fleet.prefix}}}", secrets.token_hex(8)
        self._lead_s, self._gap_s = 0.0, _GAP_S
        self._trouble = ""
        self._said: set[str] = set()

    async def run(self) -> None:
        while True:
            try:
                await self._converse()
            except Exception as error:  # Whatever is in Redis, this process has other work.
                if (trouble := type(error).__name__) != self._trouble:
                    about = {"redis": str(self._settings.redis), "cause": str(error) or trouble}
                    _log.warning("the fleet is out of reach; this mbox carries on alone", **about)
                self._trouble, self.is_connected, self.others = trouble, False, []
                self._reports.peers.publish(PeerReports(float("-inf"), self.name, {}))
            await asyncio.sleep(_RETRY_S)

    async def _converse(self) -> None:
        redis = connect(self._settings)
        try:
            self._set_clock(await redis.time(), time.time())
            await redis.eval("return 1", 0)  # Without scripts, it would half work.
            replicas, due, beats = Replicator(redis, self._prefix, self._replicas), 0.0, 0
            while True:
                if time.monotonic() >= due:
                    await self._beat(redis, is_first=not beats)
                    due, beats = time.monotonic() + self._gap_s, beats + 1
                if not await replicas.step():
                    await asyncio.sleep(min(due - time.monotonic(), _GAP_S))
        finally:
            with suppress(RedisError, OSError):
                await redis.aclose()

    def _set_clock(self, redis_time: tuple[int, int], our_time: float) -> None:
        self._lead_s = redis_time[0] + redis_time[1] / 1e6 - our_time

    async def _beat(self, redis: Any, *, is_first: bool) -> None:
        key, reports, began = f"{self._prefix}:members", self._reports, time.time()
        is_engine_up = time.monotonic() - self._engine_report.read().at_s < _LIFE_S
        notes = [*(reports.links.read() if is_engine_up else ()), *reports.origins.read()]
        own = Heartbeat.of(
            self._run, began + self._lead_s, _LIFE_S + 2 * self._gap_s, notes, self._lead_s
        )
        pipe = redis.pipeline().time().hgetall(key).hset(key, self.name, own.model_dump_json())
        redis_time, beats, _ = await pipe.execute()
        if (took_s := time.time() - began) < _GAP_S / 4:
            self._set_clock(redis_time, began + took_s / 2)
        size = sum(map(len, beats.values()))
        self._gap_s = min(max(_GAP_S, size / _BYTES_A_SECOND), _LONGEST_GAP_S)
        heard, gone = self._read(beats, redis_time[0] + redis_time[1] / 1e6, is_first)
        reports.peers.publish(PeerReports(time.monotonic(), self.name, heard))
        if gone:
            await redis.hdel(key, *gone)
        if not self.is_connected or sorted(heard) != self.others:
            self.is_connected, self.others, self._trouble = True, sorted(heard), ""
            _log.info("the fleet", name=self.name, others=self.others)

    def _read(
        self, beats: dict[str, str], now: float, is_first: bool
    ) -> tuple[dict[str, list[BottleneckReport]], list[str]]:
        heard, gone = {}, []
        for name, text in beats.items():
            try:
                beat = Heartbeat.model_validate_json(text)
                if name == self.name:
                    if beat.run != self._run and not is_first:
                        self._say_once("another mbox has this one's name", "give each a fleet.name")
                elif now - beat.at < beat.life_s:
                    heard[name] = beat.read_reports(self._lead_s)
                elif now - beat.at > _FORGET_S:
                    gone.append(name)
            except ValueError:
                self._say_once("another mbox cannot be understood", "run one version on all")
        return heard, gone

    def _say_once(self, event: str, remedy: str) -> None:
        if event not in self._said:
            self._said.add(event)
            _log.error(event, remedy=remedy)
