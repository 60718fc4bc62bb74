"""Writes the configuration reference from the schema: `make docs`."""

import json
from collections.abc import Iterator
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from mpproxy.config.base import File, Section
from mpproxy.config.load import KINDS, section_in
from mpproxy.config.schema.match import Match

# What the reference appends to the name of a list or a mapping of sections.
_EACH: dict[Any, str] = {list: "[]", dict: ".NAME"}
_INTRODUCTION = """\
# Configuration

<!-- Written from the schema by `make docs`. -->

This page lists every setting of mpproxy's five configuration files. `mbox.yaml` is for the mbox
(middlebox), which stands in front of your sites. `chm.yaml` is for the CHM (capability handling
module), which runs on the victim, the machine that is protected. The other three are for
[the upstream filter](filter.md), [the proxy of a source AS](proofs.md#source-as) (autonomous
system) and [the multi-context TLS client](contexts.md). [The glossary](glossary.md) defines the
other terms.

`mpproxy init` writes starter files. `mpproxy check FILE` reports every problem in a file, each with
its line and a remedy. With `--json`, it prints the effective settings.

- In a setting's name, `[]` stands for each entry of a list, and `NAME` for a name that you choose.
  A setting marked "required" inside an optional section is needed only if you use that section.
- Paths are relative to the configuration file. Paths that a daemon writes to are relative to
  `$STATE_DIRECTORY` instead, if systemd has set it.
- In a file with `version: 2`, `${NAME}` in a value is replaced by that environment variable.
  `${NAME:-text}` has a default, and `$${` is a plain `${`. Inside `{ }` or `[ ]`, put quotes around
  such a value. A version 1 file that is valid as it is written keeps `${NAME}` as text, with a
  warning. Give commands like `check` the same variables as the daemon.
- You may write a single value in place of a list.
- Durations need a unit: `ms`, `s`, `m`, `h` or `d`. Sizes are in `B`, `KB` (1,024) or `MB`.
  Fractions are `0.05` or `5%`.
- Files may be UTF-8, UTF-16 or Windows-1252. Case and a trailing dot in a host do not matter.
- `check` reports a port that is in use, unless a running mpproxy daemon holds it.
- Sites with the same CHM get equal parts of its link, up to what each needs. They must agree on
  `tunnel`, `police`, `profile` and `parameters`.
"""
_MATCHES = """\
## A match

Each entry of `routes`, `redirect.exempt` and a tier's `match` takes these settings, and an entry of
`block` may. [Matches](matches.md) has examples.
"""
_HEADING = "| Setting | Default | Meaning |", "| --- | --- | --- |"


def render() -> str:
    """Returns the text of docs/configuration.md."""
    lines = [_INTRODUCTION]
    for kind, name in KINDS.items():
        lines += [f"## {name}.yaml", "", *_HEADING]
        lines += [*_rows(kind, ""), ""]
    lines += [_MATCHES, *_HEADING, *_rows(Match, ""), ""]
    return "\n".join(lines)


def _rows(section: type[Section], prefix: str) -> Iterator[str]:
    """Yields a table row for each documented setting, the required ones first."""
    for name, field in sorted(
        section.settings().items(), key=lambda item: not item[1].is_required()
    ):
        inner = section_in(field.annotation)
        if field.description:
            about = " ".join(field.description.split())
            yield f"| `{prefix}{name}` | {_default(field)} | {about}{_bounds(field)} |"
        if inner and not issubclass(inner, File | Match):
            each = _EACH.get(get_origin(field.annotation), "")
            yield from _rows(inner, f"{prefix}{name}{each}.")


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default_factory or field.default in (None, []):
        return ""
    return f"`{field.default if isinstance(field.default, str) else json.dumps(field.default)}`"


def _bounds(field: FieldInfo) -> str:
    """Returns a sentence with a setting's choices or its range, or "" if it has neither."""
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
