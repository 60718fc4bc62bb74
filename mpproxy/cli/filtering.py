"""The `filter` commands."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from mpproxy.cli.options import CONFIG, group
from mpproxy.config import load
from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.filter import FilterConfig, Format
from mpproxy.core.base.keys import FilterKeys, TunnelKeys
from mpproxy.core.tunnel.port_announcements import Pairs
from mpproxy.runtime import logs
from mpproxy.system.systemd import notify

app = group("Keep (with -c FILE) or print the upstream router's filter.")

# Where the systemd units keep their state. $STATE_DIRECTORY is not set in an operator's shell.
_UNITS_STATE = Path("/var/lib/mpproxy")


@app.callback(invoke_without_command=True)
def _run(
    context: typer.Context,
    file: Annotated[Path | None, CONFIG] = None,
    dialect: Annotated[
        Format | None, typer.Option("--print", help="Print the rule for this, and end.")
    ] = None,
) -> None:
    from mpproxy.dataplane.filter import acl, router_syntax
    from mpproxy.dataplane.filter.agent import run_filter
    from mpproxy.dataplane.port_store import read_state

    if context.invoked_subcommand:
        if file or dialect:
            raise typer.BadParameter(f"put options after {context.invoked_subcommand}")
        return
    if not file:
        raise typer.BadParameter("give the filter's configuration file", param_hint="-c")
    config = load.load(file, FilterConfig)
    if not dialect:
        logs.start(config)
        run_filter(config, lambda: notify("READY"))
        return
    keys = FilterKeys(config.key_file.value)
    places = (config.state_file, _UNITS_STATE / config.state_file.name)
    if not (state := next(filter(None, (read_state(path, keys) for path in places)), None)):
        print(
            "These are the fixed ports, for a CHM whose file has no `filter`. A running filter's "
            f"would be in {places[0]}, or under systemd in {places[1]}.",
            file=sys.stderr,
        )
    print(
        router_syntax.render(dialect, acl.entries(config, state.pairs if state else Pairs())),
        end="",
    )


@app.command()
def key(file: Annotated[Path, CONFIG]) -> None:
    """Print the upstream filter's key, from chm.yaml. It cannot be used to forge capabilities."""
    print(TunnelKeys(load.load(file, ChmConfig).key_file.value).filter.key.hex())
