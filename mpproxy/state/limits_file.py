"""The concurrency limits of the origins that are overloaded now, in memory and on disk.

A limit cannot be measured well during a flood, since every request then meets a queue. So a
controller that starts in a flood, after a crash or a restart, goes on from the limits of the last.
"""

import time
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from mpproxy.core.base.memory import Memory, Process
from mpproxy.state.shared_value import MB, SharedValue, json_codec
from mpproxy.system.atomic_write import replace
from mpproxy.system.throttle import log_throttled

#: By the name of the pool of origins.
PoolLimits = dict[str, Annotated[int, Field(ge=1, le=1 << 20)]]

_LIFE_S = 600.0  # After this long, the origin may have been given more or fewer workers.
_SHORTEST_GAP_S, _LONGEST_GAP_S = 2.0, 60.0  # Between two saves.


class _Saved(BaseModel):
    version: Literal[1]
    saved_at: float  # Unix time.
    limits: PoolLimits


def shared_limits(memory: Memory) -> SharedValue[PoolLimits]:
    return SharedValue(memory, "limits", Process.CONTROLLER, json_codec(PoolLimits), {}, MB)


class LimitsFile:
    """Lies beside `visitors_file`, and exists only during an overload."""

    def __init__(self, visitors_file: Path, shared: SharedValue[PoolLimits]) -> None:
        self._path = visitors_file.with_name(f"{visitors_file.name}.limits")
        self._shared = shared
        self._saved: PoolLimits = {}
        self._tried_at = self._saved_at = -_LONGEST_GAP_S

    def load(self) -> None:
        """Publishes the saved limits, if they are recent. The controller can do without them."""
        try:
            saved = _Saved.model_validate_json(self._path.read_bytes())
            self._saved = saved.limits
            if abs(time.time() - saved.saved_at) < _LIFE_S:
                self._shared.publish(saved.limits)
        except FileNotFoundError:
            pass
        except (OSError, ValueError) as error:
            self._warn("cannot be read", error)

    def save_if_due(self, now_s: float) -> None:
        limits = self._shared.read()
        is_old = limits and now_s - self._saved_at >= _LONGEST_GAP_S
        if (limits == self._saved and not is_old) or now_s - self._tried_at < _SHORTEST_GAP_S:
            return
        self._tried_at = now_s
        try:
            if limits:
                saved = _Saved(version=1, saved_at=time.time(), limits=limits)
                replace(self._path, saved.model_dump_json(), 0o600)
            else:
                self._path.unlink(missing_ok=True)
        except OSError as error:
            self._warn("cannot be saved", error)
        else:
            self._saved = limits
            self._saved_at = now_s

    def _warn(self, what: str, error: Exception) -> None:
        cause = getattr(error, "strerror", None) or "it is damaged, or from a later mpproxy"
        event = f"the origins' limits {what}, so a start during a flood measures them afresh"
        log_throttled(event, file=str(self._path), cause=cause)
