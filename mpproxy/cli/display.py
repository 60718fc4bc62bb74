"""Progress on standard error, and results on standard output."""

import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

_errors = Console(stderr=True, highlight=False)


def say(text: str) -> None:
    """Prints a line on standard error."""
    _errors.print(text, markup=False)


@contextmanager
def progress(title: str) -> Iterator[Callable[[float, str], None]]:
    """Yields a function that reports the fraction done, with a description.

    A terminal shows a progress bar. Elsewhere, each report is one line.
    """
    # An experiment cleans up as the stack unwinds, so these signals must raise, as Ctrl-C does.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    if not _errors.is_terminal:
        yield lambda done, text: print(f"{title} {done:4.0%}  {text}", file=sys.stderr)
        return
    columns = TextColumn(f"{title:10}"), BarColumn(16), TextColumn("{task.description}")
    with Progress(*columns, console=_errors) as bar:
        task = bar.add_task("building the testbed", total=1)
        yield lambda done, text: bar.update(task, completed=done, description=text)


def link_table(results: Mapping[str, Mapping[str, Any]]) -> None:
    """Prints the results of link-flood experiments, one row for each."""
    columns = {
        "good client": "{good_mbit:.2f} Mbit/s",
        "each bot": "{bot_mbit:.2f} Mbit/s",
        "good_share": "{good_share:.2f}",
        "link_use": "{link_use:.2f}",
    }
    _table("the link", columns, results)
    print("good_share is the good client's goodput over its fair share.")
    print("link_use is everyone's goodput over what one flow gets alone.")


def origin_table(results: Mapping[str, Mapping[str, Any]]) -> None:
    """Prints the results of origin-overload experiments, one row for each."""
    columns = {"visitors served": "{served:.0%}", "p95": "{p95}", "origin_use": "{origin_use:.2f}"}
    rows = {
        n: {**r, "p95": f"{r['p95_ms']} ms" if r["p95_ms"] else "-"} for n, r in results.items()
    }
    _table("the origin", columns, rows)
    print("origin_use is the part of the origin's time that went to answers which arrived in time.")


def pages_table(results: Mapping[str, Mapping[str, Any]]) -> None:
    """Prints the results of wide-flood experiments, one row for each."""
    columns = {"whole pages": "{whole_pages:.0%}", "p95": "{p95}", "origin_use": "{origin_use:.2f}"}
    rows = {
        name: {**result, **own, "p95": f"{own['p95_ms']} ms" if own["p95_ms"] else "-"}
        for name, result in results.items()
        for own in [result["regulars"]]
    }
    _table("a wide flood", columns, rows)
    print("A whole page is a document and all its assets, within 3 s.")


def faults_table(result: Mapping[str, Any]) -> None:
    """Prints the results of the fault run, one row for each fault."""
    columns = {"requests": "{requests}", "lost": "{lost}", "slow": "{slow}", "named in": "{named}"}
    rows = {
        f"{row['engine']}: {row['fault']}": row
        | {"named": ", ".join(place for place in ("health", "log") if row[f"in_{place}"]) or "-"}
        for row in result["faults"]
    }
    _table("the fault", columns | {"recovery": "{recovery_s:.1f} s"}, rows)
    print("Recovery counts from the fault, or from its end if it is not mpproxy's to repair.")
    print(f"Stored, and then lost: {', '.join(result['stored_lost']) or 'nothing'}.")


def _table(name: str, columns: dict[str, str], rows: Mapping[str, Mapping[str, Any]]) -> None:
    table = Table(name, box=None, padding=(0, 2))
    for title in columns:
        table.add_column(title, justify="right")
    for label, row in rows.items():
        table.add_row(label, *(form.format_map(row) for form in columns.values()))
    print()
    Console(highlight=False).print(table)
    print()


def figures(result: Mapping[str, Any], prefix: str = "") -> None:
    """Prints each value on its own line, with dotted names for nested dicts."""
    for name, value in result.items():
        if isinstance(value, dict):
            figures(value, f"{prefix}{name}.")
        else:
            print(f"{prefix + str(name):36} {'-' if value is None else value}")
