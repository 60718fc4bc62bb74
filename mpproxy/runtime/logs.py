"""Where log lines go, and how they look."""

import logging
import os
import select
import sys
from contextlib import suppress

import structlog
from structlog.typing import Processor

from mpproxy.config.base import File, Log
from mpproxy.config.problems import format_place


class _Writer:
    """Writes lines to standard error.

    It drops a line rather than block on a slow reader, since a stuck log must not stop the site.
    """

    def __init__(self) -> None:
        self._descriptor = sys.stderr.fileno()
        self._poll = select.poll()
        self._poll.register(self._descriptor, select.POLLOUT)

    def msg(self, line: str) -> None:
        if self._poll.poll(0):
            with suppress(OSError):  # In one write, so that processes do not mix their lines.
                os.write(self._descriptor, f"{line}\n".encode(errors="backslashreplace"))

    debug = info = warning = error = exception = critical = msg


def start(config: File) -> None:
    """Sets up logging, and logs the configuration's warnings."""
    configure(config.log)
    for place, message in config.warnings():
        structlog.get_logger().warning(message, setting=format_place(place))


def configure(settings: Log) -> None:
    """Sets this process's log level and format."""
    writer = _Writer()
    terminal = sys.stderr.isatty()
    renderer: Processor
    if settings.format == "text" or (settings.format == "auto" and terminal):
        # Values are shown by repr(), so a client's text cannot forge a line or move the cursor.
        renderer = structlog.dev.ConsoleRenderer(
            colors=terminal,
            repr_native_str=True,
            sort_keys=False,
            exception_formatter=structlog.dev.plain_traceback,
        )
    else:
        renderer = structlog.processors.JSONRenderer()
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            renderer,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(
            getattr(logging, settings.level.upper())
        ),
        logger_factory=lambda *_: writer,
        cache_logger_on_first_use=True,
    )
