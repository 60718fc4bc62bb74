"""Carries the configuration from the supervisor to the processes that it has forked."""

import ctypes
from collections.abc import Callable, Iterator
from typing import Any

import structlog

from mpproxy.core.base.memory import Memory, Process
from mpproxy.runtime import logs
from mpproxy.runtime.config_codec import CONFIG_CODEC, MOST_CONFIG_BYTES, Config
from mpproxy.state.shared_value import SharedValue
from mpproxy.system import heartbeat


class SharedConfig(SharedValue[Config]):
    """The configuration in force, and whether the last reload failed."""

    def __init__(self, first: Config, memory: Memory) -> None:
        writer = Process.SUPERVISOR
        super().__init__(memory, "config", writer, CONFIG_CODEC, first, MOST_CONFIG_BYTES)
        writers = Process.WORKER | Process.ADMIN
        self._failed = memory.numbers("reload failed", ctypes.c_uint8, 1, writers)

    @property
    def reload_failed(self) -> bool:
        """Whether the last reload failed, in the supervisor or in any child."""
        return bool(self._failed[0])

    @reload_failed.setter
    def reload_failed(self, has_failed: bool) -> None:
        self._failed[0] = has_failed


class ConfigWatcher:
    """One child process's view of the configuration."""

    def __init__(self, shared: SharedConfig, ready: Callable[[], None]) -> None:
        """`ready` tells the supervisor that a new configuration is in force here."""
        self._shared = shared
        self._ready = ready
        #: An `MboxConfig` or a `ChmConfig`, whichever this daemon has.
        self.config: Any = shared.known

    def poll(self) -> Iterator[Any]:
        """Yields the configuration once if it has changed, and otherwise nothing.

        Apply it in the body of a `for` loop. When the body ends, the supervisor is told that the
        new configuration is in force.
        """
        if (config := self._shared.read()) is not self.config:
            self.config = config
            logs.configure(config.log)
            with heartbeat.long_job():
                yield config
            self._ready()

    def fail(self, event: str, cause: Exception) -> None:
        """Reports that this process could not apply the new configuration."""
        self._shared.reload_failed = True
        structlog.get_logger().error(event, cause=str(cause))
