"""How a forked process keeps up with reloads."""

from collections.abc import Callable, Iterator
from typing import Any

from mpproxy.config import logs
from mpproxy.core.bulletin import Bulletin


class Following:
    def __init__(self, settings: Bulletin[Any], tell: Callable[[], None]) -> None:
        self._settings, self._tell, self._known = settings, tell, settings.known

    def news(self) -> Iterator[Any]:
        """The configuration, if it is new. When the loop goes on, it counts as in force."""
        if (config := self._settings.read()) is not self._known:
            self._known = config
            logs.configure(config.log)
            yield config
            self._tell()
