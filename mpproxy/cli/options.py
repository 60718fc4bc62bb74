"""What the commands' arguments have in common."""

from collections.abc import Callable
from typing import Annotated, TypeVar

import typer

_T = TypeVar("_T")

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def group(about: str) -> typer.Typer:
    return typer.Typer(
        help=about,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def parse(parser: Callable[[str], _T], text: str, option: str) -> _T:
    """Reads an option as the configuration files read the same kind of value."""
    try:
        return parser(text)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=option) from None
