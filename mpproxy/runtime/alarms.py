"""Makes a fault known for as long as it lasts: in the log, in `/healthz`, and to the doctor."""

import threading
import time
from typing import Any

import structlog

from mpproxy.state.process_status import Fault, ProcessStatus
from mpproxy.system import heartbeat

_MOST_FAULTS = 64  # For each process. Beyond that, vital and lasting faults are shown first.
_MOST_CHARACTERS = 500

_log = structlog.get_logger()
_lock = threading.Lock()  # An engine repairs its firewall rules on a second thread.
_faults: dict[str, Fault] = {}  # The latest of each name.
_status: ProcessStatus | None = None


def report_to(status: ProcessStatus | None) -> None:
    """Directs this process's heartbeat and faults to `status`, and forgets its earlier faults."""
    global _status
    _status = status
    _faults.clear()
    if status and status.faults.read():
        status.faults.publish([])
    heartbeat.keep_in(status.heartbeat if status else None)


class Alarm:
    """Stands for one thing that may fail. Only a change of its state is logged."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._fault: Fault | None = None
        self._subject = ""

    @property
    def is_on(self) -> bool:
        return self._fault is not None

    def trigger(
        self, event: str, /, *, is_vital: bool = False, about: str = "", **details: Any
    ) -> None:
        """Reports the fault. Health shows the event, with any `cause` and `remedy` in `details`.

        `about` tells this fault from others with the same event, such as by an address. A new one
        is logged, and a new cause is not.
        """
        subject = event[0].upper() + event[1:] + (about and f" ({about})")
        text = subject + (f": {cause}" if (cause := details.get("cause")) else "")
        fault = Fault(
            name=self._name,
            text=text[:_MOST_CHARACTERS].rstrip(".") + ".",
            remedy=details.get("remedy", "")[:_MOST_CHARACTERS],
            is_vital=is_vital,
            began_s=self._fault.began_s if self._fault else time.monotonic(),
        )
        if subject != self._subject:
            (_log.error if is_vital else _log.warning)(event, fault=self._name, **details)
        if fault != self._fault:
            _publish(fault)
        self._fault = fault
        self._subject = subject

    def clear(self, event: str, /, **details: Any) -> None:
        """Reports that the fault is over, if there was one."""
        if self._fault:
            _publish(self._fault._replace(ended_s=time.monotonic()))
            _log.info(event, fault=self._name, **details)
        self._fault = None
        self._subject = ""


def _publish(fault: Fault) -> None:
    with _lock:
        _faults[fault.name] = fault
        ranked = sorted(_faults.values(), key=lambda f: (bool(f.ended_s), not f.is_vital))
        if _status:
            _status.faults.publish(ranked[:_MOST_FAULTS])
