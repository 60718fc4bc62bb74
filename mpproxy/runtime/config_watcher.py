"""How a forked process keeps up with reloads."""

from collections.abc import Callable, Iterator
from typing import Any

import structlog

from mpproxy.runtime import logs
from mpproxy.state.shared import Shared


class ConfigWatcher:
    def __init__(self, shared: Shared, tell: Callable[[], None]) -> None:
        self._shared, self._tell, self._known = shared, tell, shared.settings.known

    def news(self) -> Iterator[Any]:
        """The configuration, if it is new. When the loop goes on, it counts as in force."""
        if (config := self._shared.settings.read()) is not self._known:
            self._known = config
            logs.configure(config.log)
            yield config
            self._tell()

    def fail(self, event: str, cause: Exception) -> None:
        self._shared.reload_failed[0] = True
        structlog.get_logger().error(event, cause=str(cause))
