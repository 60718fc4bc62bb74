"""What the commands' arguments have in common."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from typer.core import TyperGroup

from mpproxy.auth.refusals import CheckFailed

_T = TypeVar("_T")

CONFIG = typer.Option("--config", "-c", metavar="FILE", help="The configuration file.")
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def group(about: str, kind: type[TyperGroup] = TyperGroup) -> typer.Typer:
    """Returns a command group with the help text `about`, and mpproxy's usual options."""
    return typer.Typer(
        cls=kind,
        help=about,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def parse(parser: Callable[[str], _T], text: str, option: str) -> _T:
    """Parses an option with a configuration parser, and turns its ValueError into a usage error."""
    try:
        return parser(text)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=option) from None


def existing(about: str) -> Any:
    """Returns an option that takes the path of an existing file."""
    return typer.Option(exists=True, dir_okay=False, help=about)


CaFile = Annotated[Path | None, existing("Trust these, not the system's authorities.")]


@contextmanager
def refusals_fail(what: object, as_json: bool) -> Iterator[None]:
    """Reports a `CheckFailed` as a refusal of `what`, and exits with status 1."""
    try:
        yield
    except CheckFailed as refusal:
        if as_json:
            print(json.dumps({"valid": False, "check": refusal.check, "detail": refusal.detail}))
        typer.echo(f"{what}: refused: {refusal}", err=True)
        raise typer.Exit(1) from None
