"""Writes the configuration reference from the schema: `make docs`."""

import json
from collections.abc import Iterator
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from mpproxy.config.base import File, Section
from mpproxy.config.load import KINDS, section_in

_EACH: dict[Any, str] = {list: "[]", dict: ".NAME"}
_INTRODUCTION = """\
# Configuration

<!-- Written from the schema by `make docs`. -->

`mpproxy init` writes starter files. `mpproxy check FILE` reports every problem in one, each with
its line and a remedy, and `--json` prints the effective settings.

- Paths are relative to the file. Those that a daemon writes to are relative to `$STATE_DIRECTORY`,
  if systemd has set it. One value may stand in place of a list.
- Durations need a unit: `ms`, `s`, `m`, `h` or `d`. Sizes are in `B`, `KB` (1,024) or `MB`.
  Fractions are `0.05` or `5%`.
- Files may be UTF-8, UTF-16 or Windows-1252. Case and a trailing dot in a host do not matter.
- `check` reports a port that is in use, unless an mbox is what uses it.
- Sites with the same CHM share its link equally, as far as they need it, and must agree on
  `tunnel`, `police`, `profile` and `parameters`.
"""


def render() -> str:
    lines = [_INTRODUCTION]
    for kind, name in KINDS.items():
        lines += [f"## {name}.yaml", "", "| Setting | Default | Meaning |", "| --- | --- | --- |"]
        lines += [*_rows(kind, ""), ""]
    return "\n".join(lines)


def _rows(section: type[Section], prefix: str) -> Iterator[str]:
    for name, field in sorted(
        section.settings().items(), key=lambda item: not item[1].is_required()
    ):
        inner = section_in(field.annotation)
        if field.description:
            about = " ".join(field.description.split())
            yield f"| `{prefix}{name}` | {_default(field)} | {about}{_bounds(field)} |"
        if inner and not issubclass(inner, File):
            each = _EACH.get(get_origin(field.annotation), "")
            yield from _rows(inner, f"{prefix}{name}{each}.")


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default_factory or field.default in (None, []):
        return ""
    return f"`{field.default if isinstance(field.default, str) else json.dumps(field.default)}`"


def _bounds(field: FieldInfo) -> str:
    if choices := _choices(field.annotation):
        return f" Choices: {', '.join(f'`{choice}`' for choice in choices)}."
    limits = [getattr(m, side) for side in ("ge", "le") for m in field.metadata if hasattr(m, side)]
    return " From {:,} to {:,}.".format(*limits) if limits else ""


def _choices(annotation: Any) -> tuple[Any, ...]:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return arguments
    return _choices(arguments[0]) if origin in (list, Annotated) else ()


if __name__ == "__main__":
    print(render(), end="")
