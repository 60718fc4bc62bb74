"""The `mpproxy` command."""

import gc
import os
import sys

from mpproxy import compiled


def main() -> None:
    _open_standard_streams()
    # numpy starts a thread for each CPU when it is imported. We fork, and do no linear algebra.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()  # Imports create many objects but almost no garbage, so collecting wastes time.
    _import_structlog_without_rich()
    if sys.argv[1:2] == ["mbox"]:
        compiled.use()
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


def _open_standard_streams() -> None:
    """Opens /dev/null for each standard stream that is closed.

    Otherwise a later socket or file would get its descriptor, and with it our log lines.
    """
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        try:
            os.fstat(descriptor)
        except OSError:
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)  # It takes the lowest number.
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(descriptor, "w" if descriptor else "r", closefd=False))


def _import_structlog_without_rich() -> None:
    """Imports structlog while rich is hidden from it.

    structlog would import rich for tracebacks that we never print, at a cost of 5 MB in each
    process.
    """
    if "rich" not in sys.modules:
        sys.modules["rich"] = None  # type: ignore[assignment]
        import structlog  # noqa: F401

        del sys.modules["rich"]
