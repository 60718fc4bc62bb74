"""Runs an mbox or a CHM from its file."""

import gc
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import typer

from mpproxy.daemon.daemon import Daemon
from mpproxy.daemon.reloader import Reloader
from mpproxy.runtime import logs
from mpproxy.runtime.config_codec import Config
from mpproxy.runtime.reloading import carry_over


def serve(read: Callable[[bool], Config], source: Path) -> None:
    """Runs the daemon until SIGTERM or SIGINT.

    `read` loads the configuration. Its argument is True at the start, and False on a reload.
    """
    logs.start(config := read(True))
    with ExitStack() as stack:
        daemon = Daemon(stack, config)

        def reread(old: Any) -> tuple[Config, list[str]]:
            new: Any = read(False)
            return carry_over(new, old, source)

        reloader = Reloader(daemon, reread)
        daemon.supervisor.on_hangup = reloader.reload
        daemon.supervisor.on_idle = reloader.refresh
        del config  # The configuration may hold large tables, which a reload must be able to free.
        gc.collect()
        gc.freeze()  # Otherwise each collection would copy the pages that the children share.
        if not daemon.run():
            raise typer.Exit(1)
