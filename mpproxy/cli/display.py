"""Progress on standard error, and results on standard output."""

import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

from mpproxy.lab.namespaces import Report

_errors = Console(stderr=True, highlight=False)


def say(text: str) -> None:
    _errors.print(text, markup=False)


@contextmanager
def progress(title: str) -> Iterator[Report]:
    """A bar on a terminal, and a line for each report elsewhere."""
    # An experiment tidies up as it unwinds, so these must unwind it as Ctrl-C does.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    if not _errors.is_terminal:
        yield lambda done, text: print(f"{title} {done:4.0%}  {text}", file=sys.stderr)
        return
    columns = TextColumn(f"{title:10}"), BarColumn(16), TextColumn("{task.description}")
    with Progress(*columns, console=_errors) as bar:
        task = bar.add_task("building the testbed", total=1)
        yield lambda done, text: bar.update(task, completed=done, description=text)


def comparison(results: Mapping[str, Mapping[str, Any]]) -> None:
    table = Table("", box=None, padding=(0, 2))
    for title in ("good client", "each bot", "good_share", "link_use"):
        table.add_column(title, justify="right")
    for name, result in results.items():
        rates = (f"{result[key]:.2f} Mbit/s" for key in ("good_mbit", "bot_mbit"))
        table.add_row(name, *rates, f"{result['good_share']:.2f}", f"{result['link_use']:.2f}")
    print()
    Console(highlight=False).print(table)
    print("\ngood_share is the good client's goodput over its fair share.")
    print("link_use is everyone's goodput over what one flow gets alone.")


def figures(result: Mapping[str, Any]) -> None:
    for name, value in result.items():
        print(f"{name:36} {value}")
