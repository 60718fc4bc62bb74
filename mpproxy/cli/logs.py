"""Where log lines go, and how they look."""

import logging
import sys

import structlog
from structlog.typing import Processor

from mpproxy.config.common import Log


def configure(settings: Log) -> None:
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
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
        cache_logger_on_first_use=True,
    )
