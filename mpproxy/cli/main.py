"""The `mpproxy` command."""

import gc
import os
import sys


def main() -> None:
    # numpy starts a thread for each CPU when it is imported. We fork, and do no linear algebra.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()  # Imports make much, and next to no garbage.
    _import_structlog_alone()
    from mpproxy.cli.commands import app
    from mpproxy.config.problems import ConfigError
    from mpproxy.system.errors import SetupError

    gc.freeze()
    gc.enable()
    try:
        app(prog_name="mpproxy")
    except ConfigError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except (SetupError, OSError) as error:
        sys.exit(f"mpproxy: {error}")


def _import_structlog_alone() -> None:
    """It loads rich if it can, for tracebacks that we never print, at 5 MB to each process."""
    if "rich" not in sys.modules:
        sys.modules["rich"] = None  # type: ignore[assignment]
        import structlog  # noqa: F401

        del sys.modules["rich"]
