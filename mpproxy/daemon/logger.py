"""The process that writes the access log's file, and begins a new one when it is rotated."""

import os
import select
import signal
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import structlog

from mpproxy.runtime.alarms import Alarm
from mpproxy.state.log_pipe import LogPipe
from mpproxy.system import heartbeat
from mpproxy.system.file_stamps import stamp_of

_POLL_S = 0.2
_READ_BYTES = 1 << 20  # All that the pipe holds, so that a read ends with a whole line.
_REMEDY = "make its folder, let the mbox's user write there, and see that the disk has room"


class Logger:
    """Copies lines from the pipe to the file. A slow disk holds up only this process."""

    def __init__(self, path: Path, pipe: LogPipe) -> None:
        self._path = path
        self._pipe = pipe
        self._descriptor: int | None = None
        self._is_stopping = False
        self._open_alarm = Alarm("access_file rotation")
        self._write_alarm = Alarm("access_file")

    def run(self, channel: socket.socket, ready: Callable[[], None]) -> int:
        """Runs until SIGTERM, which comes once the workers have ended. Returns the exit status."""
        signal.signal(signal.SIGTERM, self._stop)
        if error := self._open():
            structlog.get_logger().error("log.access_file cannot be opened", **error)
            return 1
        ready()
        while True:
            heartbeat.beat()
            is_last = self._is_stopping
            has_lines = select.poll()
            has_lines.register(self._pipe.reader, select.POLLIN)
            has_lines.poll(0 if is_last else 1000 * _POLL_S)
            if error := self._open():
                event = "the access log cannot be opened; the old file stays"
                self._open_alarm.trigger(event, **error)
            else:
                self._open_alarm.clear("the access log is open again")
            with suppress(BlockingIOError):
                self._write(os.read(self._pipe.reader, _READ_BYTES))
            if is_last:
                return 0

    def _stop(self, *_: object) -> None:
        self._is_stopping = True

    def _open(self) -> dict[str, Any] | None:
        """Opens the path, unless it still leads to the open file. Returns any error's details."""
        old = self._descriptor
        if old is not None and stamp_of(self._path)[:1] == (os.fstat(old).st_ino,):
            return None
        try:
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o640)
        except OSError as error:
            return self._details(error)
        if old is not None:
            os.close(old)
        return None

    def _write(self, lines: bytes) -> None:
        assert self._descriptor is not None
        try:
            while lines:
                lines = lines[os.write(self._descriptor, lines) :]
        except OSError as error:
            self._write_alarm.trigger(
                "lines of the access log are being lost", **self._details(error)
            )
        else:
            self._write_alarm.clear("the access log is written again")

    def _details(self, error: OSError) -> dict[str, Any]:
        return {"file": str(self._path), "cause": str(error.strerror), "remedy": _REMEDY}
