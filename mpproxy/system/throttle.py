"""Rate-limits log lines, so that an event which an attacker can repeat cannot flood the log."""

import math
import time
from collections.abc import Hashable
from typing import Any

import structlog


class Throttle:
    """Allows each key once in every `gap_s`. Keys are never forgotten, so they must be few."""

    def __init__(self, gap_s: float = 30.0) -> None:
        self._gap_s = gap_s
        self._allowed_at: dict[Hashable, float] = {}

    def allows(self, key: Hashable = None) -> bool:
        now = time.monotonic()
        if now - self._allowed_at.get(key, -math.inf) < self._gap_s:
            return False
        self._allowed_at[key] = now
        return True


_warnings = Throttle()


def log_throttled(event: str, **details: Any) -> None:
    """Logs a warning, unless this process has logged the same event in the last 30 s."""
    if _warnings.allows(event):
        structlog.get_logger().warning(event, **details)
