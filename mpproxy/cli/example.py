"""The `example` command."""

from pathlib import Path
from typing import Annotated

import typer

_PACKAGE = Path(__file__).parent.parent


def example(
    name: Annotated[str | None, typer.Argument(help="[default: list them]")] = None,
) -> None:
    """Print an example configuration, a systemd unit or the alert rules."""
    # The examples are inside the package in a wheel, and beside it in a checkout.
    folder = next(filter(Path.is_dir, (_PACKAGE / "configs", _PACKAGE.parent / "configs")))
    files = {p.name: p for p in sorted(folder.rglob("*.*")) if p.suffix != ".pyc"}
    if name and name not in files:
        raise typer.BadParameter(f"choose from {', '.join(files)}", param_hint="NAME")
    print(files[name].read_text("utf-8").rstrip("\n") if name else "\n".join(files))
