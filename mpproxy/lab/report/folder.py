"""The report's folder. Each part is stored as it ends, so an interrupted run loses only one."""

import json
import os
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpproxy.lab.report.charts import CHARTS
from mpproxy.lab.report.parts import PARTS, ReportRow
from mpproxy.system.atomic_write import replace

_VERSION = 1


def store(folder: Path, name: str, rows: list[ReportRow]) -> None:
    cores = len(os.sched_getaffinity(0))
    system = platform.system()
    machine = f"{cores} cores, {system} {platform.release()}, Python {platform.python_version()}"
    document = {"version": _VERSION, "machine": machine, "rows": [row._asdict() for row in rows]}
    replace(folder / f"{name}.json", json.dumps(document), 0o644)


def publish(folder: Path) -> Path:
    """Writes the page and the charts for every part that is there. Raises ValueError."""
    lines = ["# mpproxy's evaluation", "", "docs/figures.md says what each figure means."]
    for name, part in PARTS.items():
        if not (path := folder / f"{name}.json").exists():
            continue
        try:
            document = json.loads(path.read_text())
            if document["version"] != _VERSION:
                raise ValueError
            rows = [ReportRow(**row) for row in document["rows"]]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is not a part of a report; move it away") from None
        lines += (
            "",
            f"## {part.title}",
            "",
            f"`lab report --only {name}`, on {document['machine']}.",
            "",
        )
        if draw := CHARTS.get(name):
            draw(rows).savefig(folder / f"{name}.png", dpi=110)
            lines += f"![{part.title}]({name}.png)", ""
        lines += _table(rows, part.columns.split())
    (page := folder / "README.md").write_text("\n".join(lines) + "\n")
    return page


def _table(rows: list[ReportRow], columns: list[str]) -> Iterator[str]:
    titles = [*rows[0].labels, *(f"`{name}`" for name in columns)]
    cells = [[*row.labels.values(), *map(row.figures.get, columns)] for row in rows]
    lines: list[list[Any]] = [titles, ["---"] * len(titles), *cells]
    for line in lines:
        yield f"| {' | '.join(map(_format_cell, line))} |"


def _format_cell(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {own}" for name, own in value.items())
    if isinstance(value, float):
        return f"{value:.2f}" if value < 1000 else "over 1,000"
    return "" if value is None else str(value)
